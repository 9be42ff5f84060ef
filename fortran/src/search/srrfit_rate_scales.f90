!> What the data say of the sizes in rate equations: how large each state is, and in what times
!> things happen. A term of a rate is then about a state over such a time.
module srrfit_rate_scales
   use srrfit_base, only: dp, indices_of, order_of
   use srrfit_chance, only: chance
   use srrfit_formula, only: formula
   use srrfit_operations, only: op_where, op_equal, op_column, op_constant, op_solution
   implicit none
   private
   public :: rate_scales

   !> The odds that a term goes at about the pace of the others, and the factor that "about" allows.
   real(dp), parameter :: in_step = 0.7_dp, about = 5
   !> The times go from the shortest between data to beyond their span; now and then far shorter.
   real(dp), parameter :: beyond_span = 2, seldom = 0.08_dp, far_shorter = 1e-4_dp
   integer, parameter :: first_few = 3  !< data, which show an initial value

   type :: readings
      real(dp), allocatable :: values(:)  !< in order of time; none if the state is not observed
   end type readings

   type :: rate_scales
      real(dp) :: shortest = 1, span = 1
      real(dp) :: pace = 1  !< the time that the present draw is built around
      integer :: time_column = 0
      type(readings), allocatable, private :: states(:)
      real(dp), allocatable, private :: any_reading(:)
   contains
      procedure :: survey, new_pace, time_for_term, size_of, first_of, is_observed
   end type rate_scales

contains

   !> From the rows that are being fitted.
   subroutine survey(self, model, x, y)
      class(rate_scales), intent(out) :: self
      type(formula), intent(in) :: model
      real(dp), intent(in) :: x(:, :), y(:)
      real(dp), allocatable :: t(:)
      integer, allocatable :: order(:)
      logical :: is_left(size(y)), is_own(size(y))
      integer :: node, k

      self%time_column = model%nodes(2, model%rates%clock)
      order = order_of(x(:, self%time_column))
      t = x(order, self%time_column)
      if (model%nodes(1, model%rates%start) == op_constant) then
         t = [min(t(1), model%constants(model%rates%start)), t]
      end if
      if (t(size(t)) > t(1)) then
         self%span = t(size(t)) - t(1)
         self%shortest = min(self%span/30, max(1e-9_dp*self%span, &
                             minval(t(2:) - t(:size(t) - 1), t(2:) > t(:size(t) - 1))))
      end if
      self%any_reading = [pack(y, y /= 0), spread(1.0_dp, 1, merge(1, 0, all(y == 0)))]
      allocate (self%states(size(model%rates%states)))
      is_left = .true.
      node = model%root
      do while (is_choice_of_plane(node))
         associate (test => model%nodes(2:3, model%nodes(2, node)))
            is_own = x(order, model%nodes(2, test(1))) == model%constants(test(2))
         end associate
         call take(model%nodes(3, node), is_own)
         is_left = is_left .and. .not. is_own
         node = model%nodes(4, node)
      end do
      call take(node, is_left)
      do k = 1, size(self%states)
         if (.not. allocated(self%states(k)%values)) allocate (self%states(k)%values(0))
      end do

   contains

      logical function is_choice_of_plane(top) result(is)
         integer, intent(in) :: top

         is = model%nodes(1, top) == op_where
         if (is) is = model%nodes(1, model%nodes(2, top)) == op_equal
         if (is) is = all(model%nodes(1, model%nodes(2:3, model%nodes(2, top))) == [op_column, &
            op_constant])
      end function is_choice_of_plane

      subroutine take(top, rows)
         integer, intent(in) :: top
         logical, intent(in) :: rows(:)

         if (model%nodes(1, top) /= op_solution) return
         self%states(findloc(model%rates%states, model%nodes(4, top), dim=1))%values = &
            y(order(indices_of(rows)))
      end subroutine take

   end subroutine survey

   !> Begin a draw.
   subroutine new_pace(self, dice)
      class(rate_scales), intent(inout) :: self
      type(chance), intent(inout) :: dice
      self%pace = dice%between(max(self%shortest, self%span/100), beyond_span*self%span/about)
   end subroutine new_pace

   !> In which a term would change its state by the state's own size.
   real(dp) function time_for_term(self, dice) result(time)
      class(rate_scales), intent(in) :: self
      type(chance), intent(inout) :: dice
      real(dp) :: odds

      odds = dice%uniform()
      if (odds < in_step .and. self%shortest > 1e-4_dp*self%span) then
         time = self%pace*dice%between(1/about, about)
      else
         time = dice%between(self%shortest*merge(far_shorter, 1.0_dp, odds > 1 - seldom), &
                             beyond_span*self%span)
      end if
   end function time_for_term

   !> Whether a response is that state itself.
   pure logical function is_observed(self, state)
      class(rate_scales), intent(in) :: self
      integer, intent(in) :: state
      is_observed = size(self%states(state)%values) > 0
   end function is_observed

   !> A value that a state may take: the larger of two of its data, which is seldom mere noise. For
   !> one that is not observed, they are any data.
   real(dp) function size_of(self, state, dice)
      class(rate_scales), intent(in) :: self
      integer, intent(in) :: state
      type(chance), intent(inout) :: dice
      integer :: k

      size_of = 0
      do k = 1, 2
         if (self%is_observed(state)) then
            size_of = max(size_of, &
               abs(self%states(state)%values(dice%pick(size(self%states(state)%values)))))
         else
            size_of = max(size_of, abs(self%any_reading(dice%pick(size(self%any_reading)))))
         end if
      end do
   end function size_of

   !> An initial value: one of the first data, or a share of what the state comes to.
   real(dp) function first_of(self, state, dice) result(value)
      class(rate_scales), intent(in) :: self
      integer, intent(in) :: state
      type(chance), intent(inout) :: dice
      real(dp) :: odds

      odds = dice%uniform()
      value = self%size_of(state, dice)
      if (self%is_observed(state) .and. odds < in_step) then
         associate (values => self%states(state)%values)
            value = values(dice%pick(min(first_few, size(values))))
         end associate
      else
         value = value*dice%between(1e-3_dp, merge(about, 1e3_dp, odds > 0.3_dp))
      end if
   end function first_of

end module srrfit_rate_scales
