!> What a formula says of the size of its parameters. Going up from a parameter through products and
!> powers, one comes to an anchor: a sum, whose other term it must rival, or a function, whose
!> argument must vary by about 1. So in (x - c)/w, c is a value of x and w a length in x.
module srrfit_anchors
   use srrfit_formula, only: formula
   use srrfit_base, only: indices_of
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: anchor, find_anchors, line_widths

   !> What the anchor is: another term, a function, a sine or cosine, the offset of which the
   !> parameter is a width, or the data themselves; or the rate or the initial value of a state.
   integer, parameter, public :: in_a_sum = 1, in_a_function = 2, in_a_wave = 3, as_a_width = 4, &
                                 in_the_result = 5, in_a_rate = 6, at_the_start = 7
   !> For a parameter. More would add little, and a formula can have very many paths.
   integer, parameter :: most_anchors = 6, most_visits = 200

   type :: anchor
      integer :: parameter = 0, kind = in_the_result
      integer :: node = 0  !< the last that is a power of the parameter, or linear in it
      integer :: other = 0  !< the node that it must rival, if any
      integer :: radians = 0  !< a constant node by which both are multiplied on the way to a wave
      logical :: node_varies = .false., other_varies = .false.  !< from row to row
      logical :: subtracts = .false.  !< the two cancel when they are equal
      logical :: is_phase = .false.  !< the sum is the argument of a wave
      logical :: is_exponent = .false.  !< of a power of the data
      integer, allocatable :: needs(:)  !< the nodes that those two are made from, in order
      logical, allocatable :: depends_on(:)  !< the parameters among them
   end type anchor

contains

   !> Those of the chosen parameters that are only widths of Voigt lines. The line has a kink where
   !> a width is zero, and beyond that only its own mirror image.
   function line_widths(model, chosen)
      type(formula), intent(in) :: model
      logical, intent(in) :: chosen(:)
      logical :: line_widths(size(chosen))
      type(anchor), allocatable :: anchors(:)
      integer :: j

      line_widths = .false.
      if (.not. any(model%nodes(1, :model%root) == op_voigt)) return
      anchors = find_anchors(model, chosen)
      line_widths = [(any(anchors%parameter == j) .and. &
                      all(anchors%parameter /= j .or. anchors%kind == as_a_width), j=1, &
                      size(chosen))]
   end function line_widths

   !> The anchors of the chosen parameters. One in the result counts only for want of another.
   function find_anchors(model, chosen) result(anchors)
      type(formula), intent(in) :: model
      logical, intent(in) :: chosen(:)
      type(anchor), allocatable :: anchors(:)
      type(anchor) :: found(most_anchors*count(chosen))
      logical, dimension(0:model%root) :: varies, has_parameter, is_term
      integer :: state_of(0:model%root)  ! in whose rate a node is a term, or 0
      integer :: k, n, first, visits, j

      call classify()
      n = 0
      do k = 1, model%root
         if (model%nodes(1, k) /= op_parameter) cycle
         j = model%nodes(2, k)
         if (.not. chosen(j)) cycle
         first = n + 1
         visits = 0
         call climb(k, into_the_result=.false.)
         visits = 0
         if (n < first) call climb(k, into_the_result=.true.)
      end do
      anchors = found(:n)

   contains

      subroutine classify()
         integer :: i

         varies = .false.
         has_parameter = .false.
         do i = 1, model%root
            associate (operands => model%nodes(2:operand_count(model%nodes(1, i)) + 1, i))
               varies(i) = any(model%nodes(1, i) == [op_column, op_table, op_variable]) .or. &
                           any(varies(operands))
               has_parameter(i) = model%nodes(1, i) == op_parameter .or. &
                  any(has_parameter(operands)) .and. model%nodes(1, i) /= op_variable
            end associate
         end do
         state_of = 0
         do i = model%root, 1, -1
            if (model%nodes(1, i) == op_equation) state_of(model%nodes(3, i)) = model%nodes(2, i)
            if (state_of(i) == 0 .or. .not. (is_sum(i) .or. model%nodes(1, i) == op_negative)) cycle
            state_of(model%nodes(2, i)) = state_of(i)
            state_of(model%nodes(3, i)) = state_of(i)
         end do
         is_term = .false.
         is_term(model%root) = .true.
         do i = model%root, 1, -1
            if (.not. (is_term(i) .and. is_sum(i))) cycle
            is_term(model%nodes(2, i)) = .true.
            is_term(model%nodes(3, i)) = .true.
         end do
      end subroutine classify

      pure logical function is_sum(node)
         integer, intent(in) :: node
         is_sum = model%nodes(1, node) == op_add .or. model%nodes(1, node) == op_subtract
      end function is_sum

      pure logical function takes(above, node)
         integer, intent(in) :: above, node
         takes = any(model%nodes(2:operand_count(model%nodes(1, above)) + 1, above) == node)
      end function takes

      pure recursive logical function feeds_a_wave(node) result(feeds)
         integer, intent(in) :: node
         integer :: above

         feeds = .false.
         do above = node + 1, model%root
            if (.not. takes(above, node)) cycle
            feeds = any(model%nodes(1, above) == [op_sin, op_cos, op_tan])
            if (is_sum(above)) feeds = feeds_a_wave(above)
            return
         end do
      end function feeds_a_wave

      !> In sin(2*pi*(f*x + p)), the 2*pi for the terms of the sum; or else 0.
      pure integer function radians_of(node) result(factor)
         integer, intent(in) :: node
         integer :: here, above

         factor = 0
         here = node
         do above = node + 1, model%root
            if (.not. takes(above, here)) cycle
            if (.not. is_sum(above)) exit
            here = above
         end do
         if (here == node .or. above > model%root) return
         if (model%nodes(1, above) /= op_multiply .or. .not. feeds_a_wave(above)) return
         factor = model%nodes(2, above) + model%nodes(3, above) - here
         if (varies(factor) .or. has_parameter(factor)) factor = 0
      end function radians_of

      recursive subroutine climb(node, into_the_result)
         integer, intent(in) :: node
         logical, intent(in) :: into_the_result
         integer :: above, other

         visits = visits + 1
         if (is_term(node) .and. into_the_result) call add(in_the_result, node, 0)
         if (is_term(node) .or. visits > most_visits) return
         if (state_of(node) > 0) then
            call add_rate_anchors(node)
            return
         end if
         do above = node + 1, model%root
            if (.not. takes(above, node)) cycle
            other = model%nodes(2, above) + model%nodes(3, above) - node
            select case (model%nodes(1, above))
            case (op_negative, op_abs, op_sqrt, op_multiply, op_divide, op_where, op_cumsum, &
                  op_convolve, op_integral)
               call climb(above, into_the_result)
            case (op_interp)
               if (model%nodes(4, above) == node) call climb(above, into_the_result)
               if (model%nodes(2, above) == node) call add(in_a_sum, node, model%nodes(3, above), &
                  .true.)
            case (op_variable)
               if (is_state(above)) then
                  call add(at_the_start, node, above)
               else if (is_time(above)) then
                  call add(in_a_sum, node, model%nodes(3, above), .true.)
               else
                  call add(in_a_function, node, 0)
               end if
            case (op_power)
               if (model%nodes(2, above) == node) call climb(above, into_the_result)
               if (model%nodes(3, above) == node) call add(in_a_function, node, 0, &
                  is_exponent=varies(model%nodes(2, above)) .and. .not. varies(node))
            case (op_add, op_subtract, op_minimum, op_maximum, op_less, op_less_equal, op_hypot, &
                  op_atan2)
               if (varies(node) .and. feeds_a_wave(node)) then
                  call add(in_a_wave, node, 0)
               else if (varies(node) .and. radians_of(node) > 0) then
                  call add(in_a_wave, node, 0, radians=radians_of(node))
               else if (has_parameter(other) .and. radians_of(node) > 0) then
                  call add(in_a_sum, node, other, model%nodes(1, above) /= op_add, .true., &
                           radians=radians_of(node))
               else if (varies(node) .and. has_parameter(other) .and. .not. varies(other)) then
                  call add(in_a_function, node, 0)  ! the other term will be drawn to suit this
               else
                  call add(in_a_sum, node, other, model%nodes(1, above) /= op_add, &
                           feeds_a_wave(node))
                  if (.not. varies(above)) call climb(above, into_the_result)
               end if
            case (op_sin, op_cos, op_tan)
               call add(merge(in_a_wave, in_a_function, varies(node)), node, 0)
            case (op_voigt)
               if (model%nodes(2, above) /= node) call add(as_a_width, node, model%nodes(2, above))
            case (op_equal, op_sign, op_heaviside, op_root, op_equation)
            case default
               call add(in_a_function, node, 0)
            end select
         end do
      end subroutine climb

      pure logical function is_state(node)
         integer, intent(in) :: node

         is_state = allocated(model%rates)
         if (is_state) is_state = any(model%rates%states == node)
      end function is_state

      pure logical function is_time(node)
         integer, intent(in) :: node

         is_time = allocated(model%rates)
         if (is_time) is_time = model%rates%time == node
      end function is_time

      !> A term changes its state in a time that the data show; or else it balances another term, as
      !> in a fast equilibrium.
      subroutine add_rate_anchors(node)
         integer, intent(in) :: node
         integer :: above

         call add(in_a_rate, node, state_of(node))
         call add(in_a_rate, node, state_of(node))
         do above = node + 1, model%root
            if (.not. (takes(above, node) .and. is_sum(above))) cycle
            associate (other => model%nodes(2, above) + model%nodes(3, above) - node)
               if (.not. has_parameter(other)) call add(in_a_sum, node, other)
            end associate
         end do
      end subroutine add_rate_anchors

      subroutine add(kind, node, other, subtracts, is_phase, is_exponent, radians)
         integer, intent(in) :: kind, node, other
         integer, intent(in), optional :: radians
         logical, intent(in), optional :: subtracts, is_phase, is_exponent
         logical :: needed(0:model%root)
         integer :: i

         if (n - first + 1 == most_anchors) return
         n = n + 1
         found(n) = anchor(j, kind, node, other, 0, varies(node), &
                           varies(other) .or. kind == in_the_result)
         if (present(radians)) found(n)%radians = radians
         if (present(subtracts)) found(n)%subtracts = subtracts
         if (present(is_phase)) found(n)%is_phase = is_phase
         if (present(is_exponent)) found(n)%is_exponent = is_exponent
         allocate (found(n)%depends_on(size(chosen)), source=.false.)
         needed = .false.
         needed(node) = .true.
         needed([other, found(n)%radians]) = .true.
         do i = model%root, 1, -1
            if (.not. needed(i)) cycle
            needed(model%nodes(2:operand_count(model%nodes(1, i)) + 1, i)) = .true.
            if (model%nodes(1, i) == op_parameter) found(n)%depends_on(model%nodes(2, i)) = .true.
         end do
         found(n)%needs = indices_of(needed(1:))
      end subroutine add

   end function find_anchors

end module srrfit_anchors
