!> The plan of the search for short decimals: beam searches of all the parameters in several orders,
!> and then of groups of correlated ones, with the rest held at the best solution so far.
module srrfit_shortlist
   use srrfit_base, only: dp, i8, indices_of, norm, select_smallest
   use srrfit_beam, only: candidate, search_order, enter
   use srrfit_chance, only: chance
   use srrfit_decimal, only: significant_digits
   use srrfit_factor, only: triangular_factor
   use srrfit_rank, only: row_norms
   use srrfit_srr, only: rounder
   implicit none
   private
   public :: dense_search, grouped_search

   ! The plan was tuned on the HF, MgH and MgD fits; others near it find a digit more or less.
   ! Parameters.
   integer, parameter :: exhaustive_up_to = 3, full_effort_from = 20, few_orders_from = 200
   integer, parameter :: many_orders = 12, few_orders = 2, least_width = 8, largest_group = 40
   integer, parameter :: percent_out_of_order = 30, group_orders = 6
   real(dp), parameter :: parameters_that_double_the_cost = 500
   !> A group has from a half to nine tenths of the largest, and correlations are blurred by up to
   !> 0.3.
   real(dp), parameter :: least_group = 0.5_dp, group_step = 0.004_dp, blur_step = 3e-4_dp

   !> The search of a dense factor. Call advance until it is finished: each call is short, so that
   !> the task can hand control back. A candidate's values and digits are those of the problem's
   !> free parameters.
   type :: dense_search
      logical :: finished = .true.
      type(chance), private :: dice
      real(dp), private :: allowed = 0, effort_left = 0
      integer, private :: n_orders = 0, orders_done = 0, width = 0
   contains
      procedure :: begin => begin_dense, advance => advance_dense
   end type dense_search

   !> The same for a grouped factor. Each group is searched alone, with the shared parameters held.
   !> It may use what it does there, and its share of what is left of the allowed misfit.
   type :: grouped_search
      logical :: finished = .true.
      type(candidate) :: best
      type(triangular_factor), private :: there  !< with its steps from start
      real(dp), allocatable, private :: start(:)
      integer, allocatable, private :: order(:), ends(:)
      real(dp), private :: spare = 0, effort = 0
      integer, private :: group = 0
      type(rounder), private :: part  !< the group that is being searched
      type(dense_search), private :: within
      type(candidate), private :: found(1)
   contains
      procedure :: begin => begin_grouped, advance => advance_grouped
   end type grouped_search

contains

   !> effort is how many partial solutions may be extended in all.
   subroutine begin_dense(self, problem, allowed, effort, shortlist)
      class(dense_search), intent(out) :: self
      type(rounder), intent(in) :: problem
      real(dp), intent(in) :: allowed, effort
      type(candidate), intent(out) :: shortlist(:)
      integer, parameter :: exhaustive_width = 20000
      integer :: m

      m = size(problem%free)
      self%finished = m == 0
      self%allowed = allowed
      if (m <= exhaustive_up_to) then
         self%n_orders = m**2
         self%width = exhaustive_width
      else
         self%effort_left = effort*min(1.0_dp, (m/real(full_effort_from, dp))**2)/2
         self%n_orders = merge(many_orders, few_orders, m < few_orders_from)
         self%width = max(least_width, nint(self%effort_left/self%n_orders/m/ &
                                            (1 + m/parameters_that_double_the_cost)))
      end if
   end subroutine begin_dense

   !> Search in one more order, or after those, among one more set of correlated parameters.
   subroutine advance_dense(self, problem, shortlist)
      class(dense_search), intent(inout) :: self
      type(rounder), intent(in) :: problem
      type(candidate), intent(inout) :: shortlist(:)
      integer, parameter :: group_width = 150
      integer :: m, k

      if (self%finished) return
      m = size(problem%free)
      if (self%orders_done < self%n_orders) then
         self%orders_done = self%orders_done + 1
         call search_in_order(problem, self%allowed, self%orders_done, self%width, self%dice, &
                              shortlist)
      else
         k = max(2, nint(min(m, largest_group)*(least_group + group_step*self%dice%pick(100))))
         call search_group(problem, self%allowed, k, group_width, self%dice, shortlist)
         self%effort_left = self%effort_left - k*group_width - 10*m - m**2/100
      end if
      self%finished = self%orders_done == self%n_orders .and. &
                      .not. (self%effort_left > 0 .and. shortlist(1)%digits < huge(1))
   end subroutine advance_dense

   !> The shared parameters are held at values.
   subroutine begin_grouped(self, problem, values, allowed, effort)
      class(grouped_search), intent(out) :: self
      type(rounder), intent(in) :: problem
      real(dp), intent(in) :: values(:), allowed, effort

      self%start = values(problem%free)
      self%best%values = self%start
      self%there = problem%factor
      call self%there%shift(self%start - problem%origin(problem%free))
      self%order = self%there%grouped%pivots()
      self%ends = self%there%grouped%group_ends()
      self%spare = sqrt(max(0.0_dp, 1 - (self%there%total()/allowed)**2)/size(self%ends))*allowed
      self%effort = effort/size(self%ends)
      self%group = 1
      self%finished = .false.
      call next_group(self, problem)
   end subroutine begin_grouped

   !> Go on with the present group, and keep its result if that is shorter.
   subroutine advance_grouped(self, problem)
      class(grouped_search), intent(inout) :: self
      type(rounder), intent(in) :: problem

      if (self%finished) return
      call self%within%advance(self%part, self%found)
      if (.not. self%within%finished) return
      associate (group => self%order(self%ends(self%group - 1) + 1:self%ends(self%group)))
         if (self%found(1)%digits < sum(significant_digits(self%best%values(group)))) then
            self%best%values(group) = self%found(1)%values
         end if
      end associate
      call next_group(self, problem)
   end subroutine advance_grouped

   subroutine next_group(self, problem)
      type(grouped_search), intent(inout) :: self
      type(rounder), intent(in) :: problem
      real(dp), parameter :: for_curvature = 0.99_dp
      type(triangular_factor) :: own
      integer :: first, last, k

      self%finished = self%group >= size(self%ends)
      if (self%finished) then
         call self%there%shift(self%best%values - self%start)
         self%best%misfit = self%there%total()
         self%best%digits = sum(significant_digits(self%best%values))
         return
      end if
      first = self%ends(self%group) + 1
      self%group = self%group + 1
      last = self%ends(self%group)
      own%r = self%there%grouped%corner(first, last)
      associate (group => self%order(first:last))
         self%part%lower = problem%lower(problem%free(group))
         self%part%upper = problem%upper(problem%free(group))
         call self%part%adopt(own, [(k, k=1, size(group))], self%best%values(group))
      end associate
      call self%within%begin(self%part, for_curvature*norm([own%total(), self%spare]), &
                             self%effort, self%found)
   end subroutine next_group

   !> The first order is SRR's own, in which insignificant parameters can vanish, and the second is
   !> last to first. The others depart from the first at random.
   subroutine search_in_order(problem, allowed, variant, width, dice, shortlist)
      type(rounder), intent(in) :: problem
      real(dp), intent(in) :: allowed
      integer, intent(in) :: variant, width
      type(chance), intent(inout) :: dice
      type(candidate), intent(inout) :: shortlist(:)
      integer :: order(size(problem%free)), left, column
      integer, allocatable :: columns(:)
      real(dp) :: values(size(problem%origin))
      type(rounder) :: trial

      trial = problem
      trial%rule%last_first = variant == 2
      columns = [(column, column=1, size(order))]
      values = trial%values()
      do left = size(order), 1, -1
         column = sum(trial%next_to_round())  ! a dense factor gives one
         if (variant > 2) then
            if (dice%pick(100) <= percent_out_of_order .or. &
                size(order) <= exhaustive_up_to) column = dice%pick(left)
         end if
         order(left) = columns(column)
         columns = [columns(:column - 1), columns(column + 1:)]
         call trial%hold([column], [values(trial%free(column))])
      end do
      associate (free => problem%free)
         call search_order(problem%factor, problem%origin(free), problem%lower(free), &
                           problem%upper(free), allowed, order, width, shortlist)
      end associate
   end subroutine search_in_order

   !> Search again among about n parameters that are correlated with one drawn at random.
   subroutine search_group(problem, allowed, n, width, dice, shortlist)
      type(rounder), intent(in) :: problem
      real(dp), intent(in) :: allowed
      integer, intent(in) :: n, width
      type(chance), intent(inout) :: dice
      type(candidate), intent(inout) :: shortlist(:)
      real(dp), dimension(size(problem%free)) :: distance, sorted, spreads
      type(candidate) :: base, found(3), whole
      type(triangular_factor) :: reduced
      type(rounder) :: part
      integer, allocatable :: group(:)
      integer :: j, k

      base = shortlist(1)
      spreads = row_norms(problem%inverse)
      j = dice%pick(size(spreads))
      distance = 1 - abs(matmul(problem%inverse, problem%inverse(j, :)/spreads(j)))/spreads
      do k = 1, size(distance)
         distance(k) = distance(k) + blur_step*dice%pick(1000)
      end do
      sorted = distance
      call select_smallest(sorted, int(n, i8))
      group = indices_of(distance <= sorted(n))

      reduced = problem%factor
      call reduced%shift(base%values - problem%origin(problem%free))
      call reduced%keep(group)
      part%lower = problem%lower(problem%free(group))
      part%upper = problem%upper(problem%free(group))
      call part%adopt(reduced, [(k, k=1, size(group))], base%values(group))
      call search_in_order(part, allowed, dice%pick(group_orders), width, dice, found)
      base%digits = base%digits - sum(significant_digits(base%values(group)))
      do k = 1, count(found%digits < huge(1))
         whole = candidate(base%digits + found(k)%digits, found(k)%misfit, base%values, base%first)
         whole%values(group) = found(k)%values
         call enter(whole, shortlist)
      end do
   end subroutine search_group

end module srrfit_shortlist
