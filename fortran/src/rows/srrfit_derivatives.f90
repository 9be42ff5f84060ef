!> Extends a graph by the operations that give its exact derivatives. They are found in reverse
!> mode, so that all of them cost a few times the value. A root, an integral, or an operation on
!> whole columns has its derivatives by each leaf written out instead. One that is zero has no node.
module srrfit_derivatives
   use srrfit_base, only: indices_of
   use srrfit_graph, only: graph, emit, inside, substituted, zero, one
   ! allow(use-all)
   use srrfit_operations
   use srrfit_partials, only: partial
   implicit none
   private
   public :: rate_system, differentiate

   !> The nodes of a formula's rate equations. A leaf is a parameter, or a column that can move.
   type :: rate_system
      integer :: time = 0, start = 0, clock = 0  !< the variable, its first value, and its column
      integer, allocatable :: states(:), initial(:), rates(:), leaves(:)
      integer, allocatable :: by_state(:, :), by_leaf(:, :)  !< of each rate, down the rows
      integer, allocatable :: initial_by_leaf(:, :), start_by_leaf(:)
      !> A rate may jump or bend where a switch changes sign; or, if the switch is the x of an
      !> interpolation, where it passes a point of that table.
      integer, allocatable :: switches(:), lookups(:)
      logical, allocatable :: is_timed(:)  !< it does not follow the states
      integer, allocatable :: switch_slopes(:, :)  !< by the time, the states and the leaves
   end type rate_system

   type :: written_out
      integer, allocatable :: by_leaf(:)
   end type written_out

   !> The leaves are the parameters, the moving columns, and then the variables.
   type :: leaf_table
      integer :: n_leaves = 0, n_outer = 0
      integer, allocatable :: leaf_of(:)
      logical, allocatable :: varies(:)
      type(written_out), allocatable :: slopes(:)
   end type leaf_table

contains

   !> The nodes for the derivatives of the top one: by the parameters, and by the first columns.
   subroutine differentiate(self, top, n_parameters, n_moving, derivatives, rates)
      class(graph), intent(inout) :: self
      integer, intent(in) :: top, n_parameters, n_moving
      integer, allocatable, intent(out) :: derivatives(:)
      type(rate_system), allocatable, intent(out) :: rates
      type(leaf_table) :: table
      integer :: node(4), k

      table%n_outer = n_parameters + n_moving
      table%n_leaves = table%n_outer
      allocate (table%leaf_of(top), source=0)
      allocate (table%varies(0:top), source=.false.)
      do k = 1, top
         node = self%nodes(:, k)
         if (node(1) == op_parameter) table%leaf_of(k) = node(2)
         if (node(1) == op_column .and. node(2) <= n_moving) table%leaf_of(k) = n_parameters + &
            node(2)
         if (node(1) == op_variable) then
            table%n_leaves = table%n_leaves + 1
            table%leaf_of(k) = table%n_leaves
         end if
         table%varies(k) = table%leaf_of(k) > 0 .or. &
                           any(table%varies(node(2:operand_count(node(1)) + 1)))
      end do
      if (.not. all(is_elementary(self%nodes(1, :top)))) then
         allocate (table%slopes(top))
         do k = 1, top
            if (self%nodes(1, k) == op_solution .and. .not. allocated(rates)) then
               allocate (rates)
               call describe_rates(self, table, k, rates)
            end if
            if (table%varies(k)) call write_out(self, table, k, rates)
         end do
      end if
      derivatives = gradient(self, table, top)
      derivatives = derivatives(:table%n_outer)
   end subroutine differentiate

   !> The derivative of a node by each leaf.
   function gradient(self, table, top) result(by_leaf)
      class(graph), intent(inout) :: self
      type(leaf_table), intent(in) :: table
      integer, value :: top
      integer :: by_leaf(table%n_leaves), adjoint(top), node(4), k, i, n, term

      by_leaf = zero
      adjoint = zero
      adjoint(top) = one
      do k = top, 1, -1
         if (adjoint(k) == zero) cycle
         node = self%nodes(:, k)
         n = operand_count(node(1))
         if (table%leaf_of(k) > 0) then
            by_leaf(table%leaf_of(k)) = emit(self, op_add, by_leaf(table%leaf_of(k)), adjoint(k))
            cycle
         else if (.not. is_elementary(node(1))) then
            n = merge(1, 0, node(1) == op_interp)
            if (allocated(table%slopes(k)%by_leaf)) then
               call add_times(self, by_leaf, adjoint(k), table%slopes(k)%by_leaf)
            end if
         end if
         do i = 1, n
            if (.not. table%varies(node(i + 1))) cycle
            term = partial(self, k, node, i)
            term = emit(self, op_chain, adjoint(k), term)
            adjoint(node(i + 1)) = emit(self, op_add, adjoint(node(i + 1)), term)
         end do
      end do
   end function gradient

   subroutine add_times(self, totals, factor, terms)
      class(graph), intent(inout) :: self
      integer, intent(inout) :: totals(:)
      integer, intent(in) :: factor, terms(:)
      integer :: j, term

      do j = 1, size(totals)
         if (terms(j) == zero) cycle
         term = emit(self, op_chain, factor, terms(j))
         totals(j) = emit(self, op_add, totals(j), term)
      end do
   end subroutine add_times

   !> The derivatives of a node that is not elementary. Those of an interpolation leave out its x.
   subroutine write_out(self, table, k, rates)
      class(graph), intent(inout) :: self
      type(leaf_table), intent(inout) :: table
      integer, intent(in) :: k
      type(rate_system), allocatable, intent(in) :: rates
      integer :: totals(table%n_leaves), terms(table%n_leaves), node(4), factor, j, side

      node = self%nodes(:, k)
      totals = zero
      select case (node(1))
      case (op_root)  ! by the implicit function theorem
         terms = gradient(self, table, node(2))
         do j = 1, size(terms)
            if (terms(j) /= zero) terms(j) = substituted(self, terms(j), node(3:3), [k])
         end do
         factor = emit(self, op_negative, one)
         factor = emit(self, op_divide, factor, terms(table%leaf_of(node(3))))
         terms(table%leaf_of(node(3))) = zero
         call add_times(self, totals, factor, terms)
      case (op_integral)  ! by Leibniz's rule
         totals = through(1, table%leaf_of(node(3)))
         do side = 2, 3
            j = self%nodes(side, node(3))
            if (.not. table%varies(j)) cycle
            factor = substituted(self, node(2), node(3:3), [j])
            if (side == 2) factor = emit(self, op_negative, factor)
            terms = gradient(self, table, j)
            call add_times(self, totals, factor, terms)
         end do
      case (op_cumsum)
         totals = through(1, 0)
      case (op_convolve)
         totals = through(1, 0)
         terms = through(2, 0)
         call add_times(self, totals, one, terms)
      case (op_interp)
         totals = through(3, 0)
         terms = gradient(self, table, node(3))
         do j = 1, size(terms)
            if (terms(j) /= zero) terms(j) = emit(self, op_interp, node(2), node(3), terms(j))
         end do
         if (any(terms /= zero)) then
            factor = partial(self, k, node, 1)
            factor = emit(self, op_negative, factor)
            call add_times(self, totals, factor, terms)
         end if
      case (op_solution)
         do j = 1, size(rates%leaves)
            totals(table%leaf_of(rates%leaves(j))) = emit(self, op_sensitivity, k, rates%leaves(j))
         end do
         if (table%varies(rates%clock)) then
            do j = 1, size(rates%states)
               terms(j) = emit(self, op_solution, node(2), node(3), rates%states(j))
            end do
            factor = substituted(self, rates%rates(findloc(rates%states, node(4), dim=1)), &
                                 [rates%time, rates%states], [rates%clock, &
                                 terms(:size(rates%states))])
            terms = gradient(self, table, rates%clock)
            call add_times(self, totals, factor, terms)
         end if
      case default
         return
      end select
      table%slopes(k)%by_leaf = totals

   contains

      !> For an operation that is linear in its i-th operand: the same of each of its derivatives,
      !> apart from that by one leaf.
      function through(i, apart_from) result(slopes)
         integer, intent(in) :: i, apart_from
         integer :: slopes(table%n_leaves), operands(3), leaf, like

         slopes = gradient(self, table, node(i + 1))
         like = 0
         if (node(1) /= op_integral) like = shortest_table(self, node(i + 1))
         do leaf = 1, size(slopes)
            if (leaf == apart_from) slopes(leaf) = zero
            if (slopes(leaf) == zero) cycle
            operands = node(2:)
            operands(i) = slopes(leaf)
            if (like > 0) operands(i) = emit(self, op_along, operands(i), like)
            slopes(leaf) = emit(self, node(1), operands(1), operands(2), operands(3))
         end do
      end function through

   end subroutine write_out

   !> The leaf that gives a node its length, or 0. A derivative may have lost it.
   pure integer function shortest_table(self, top) result(leaf)
      class(graph), intent(in) :: self
      integer, intent(in) :: top
      logical :: is_under(top)
      integer :: k, n

      leaf = 0
      is_under = .false.
      is_under(top) = .true.
      do k = top, 1, -1
         if (.not. is_under(k)) cycle
         associate (operation => self%nodes(1, k))
            n = operand_count(operation)
            if (is_lookup(operation) .or. operation == op_convolve) n = 1
            is_under(self%nodes(2:n + 1, k)) = .true.
            if (operation == op_column .or. operation == op_table .and. leaf == 0) leaf = k
            if (operation == op_column) return
            if (operation /= op_table) cycle
            if (self%nodes(3, k) < self%nodes(3, leaf)) leaf = k
         end associate
      end do
   end function shortest_table

   subroutine describe_rates(self, table, solution, rates)
      class(graph), intent(inout) :: self
      type(leaf_table), intent(in) :: table
      integer, intent(in) :: solution
      type(rate_system), intent(out) :: rates
      logical :: is_under(0:solution)
      integer :: slopes(table%n_leaves), k, n

      rates%time = self%nodes(3, solution)
      rates%start = self%nodes(2, rates%time)
      rates%clock = self%nodes(3, rates%time)
      allocate (rates%states(0), rates%rates(0))
      k = self%nodes(2, solution)
      do while (self%nodes(1, k) == op_equation)
         rates%states = [self%nodes(2, k), rates%states]
         rates%rates = [self%nodes(3, k), rates%rates]
         k = self%nodes(4, k)
      end do
      rates%initial = self%nodes(2, rates%states)
      is_under = .false.
      is_under([rates%start, self%nodes(2, solution)]) = .true.
      do k = solution, 1, -1
         if (is_under(k) .and. k /= rates%time .and. operand_count(self%nodes(1, k)) > 0) then
            is_under(self%nodes(2:, k)) = .true.
         end if
      end do
      associate (leaf_of => table%leaf_of(:solution))
         rates%leaves = indices_of(is_under(1:) .and. leaf_of > 0 .and. leaf_of <= table%n_outer)
      end associate
      n = size(rates%states)
      allocate (rates%by_state(n, n), rates%by_leaf(n, size(rates%leaves)))
      allocate (rates%initial_by_leaf(n, size(rates%leaves)))
      do k = 1, n
         slopes = gradient(self, table, rates%rates(k))
         rates%by_state(k, :) = slopes(table%leaf_of(rates%states))
         rates%by_leaf(k, :) = slopes(table%leaf_of(rates%leaves))
         slopes = gradient(self, table, rates%initial(k))
         rates%initial_by_leaf(k, :) = slopes(table%leaf_of(rates%leaves))
      end do
      slopes = gradient(self, table, rates%start)
      rates%start_by_leaf = slopes(table%leaf_of(rates%leaves))
      call find_switches(self, table, is_under(1:), rates)
   end subroutine describe_rates

   subroutine find_switches(self, table, is_under, rates)
      class(graph), intent(inout) :: self
      type(leaf_table), intent(in) :: table
      logical, intent(in) :: is_under(:)
      type(rate_system), intent(inout) :: rates
      logical, dimension(size(is_under)) :: in_time, in_states, is_switch
      integer, allocatable :: found(:)
      integer :: slopes(table%n_leaves), others(table%n_leaves), node(4), k, minus_one

      in_time = inside(self, [rates%time], size(is_under))
      in_states = inside(self, rates%states, size(is_under))
      is_switch = .false.
      do k = 1, size(is_under)
         select case (self%nodes(1, k))
         case (op_less, op_less_equal, op_heaviside, op_sign)
            is_switch(k) = in_time(k) .or. in_states(k)
         case (op_abs, op_minimum, op_maximum, op_interp)  ! which only bend
            is_switch(k) = in_time(k) .and. .not. in_states(k)
         case default
         end select
      end do
      found = indices_of(is_under .and. self%nodes(1, :size(is_under)) == op_variable)
      found = pack(found, [(all([rates%time, rates%states] /= found(k)), k=1, size(found))])
      if (size(found) > 0) is_switch = is_switch .and. .not. inside(self, found, size(is_under))
      found = indices_of(is_switch .and. is_under)
      rates%is_timed = .not. in_states(found)
      rates%lookups = merge(found, 0, self%nodes(1, found) == op_interp)
      rates%switches = found
      allocate (rates%switch_slopes(1 + size(rates%states) + size(rates%leaves), size(found)))
      minus_one = emit(self, op_negative, one)
      do k = 1, size(found)
         node = self%nodes(:, found(k))
         rates%switches(k) = node(2)
         slopes = gradient(self, table, node(2))
         if (operand_count(node(1)) == 2 .and. node(1) /= op_heaviside) then
            rates%switches(k) = emit(self, op_subtract, node(2), node(3))
            others = gradient(self, table, node(3))
            call add_times(self, slopes, minus_one, others)
         end if
         rates%switch_slopes(:, k) = slopes(table%leaf_of([rates%time, rates%states, rates%leaves]))
      end do
   end subroutine find_switches

end module srrfit_derivatives
