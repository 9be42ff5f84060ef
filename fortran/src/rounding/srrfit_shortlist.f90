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
   public :: fill_shortlist, shortest_by_groups

   ! The plan was tuned on the HF, MgH and MgD fits; others near it find a digit more or less.
   ! Parameters.
   integer, parameter :: exhaustive_up_to = 3, full_effort_from = 20, few_orders_from = 200
   integer, parameter :: many_orders = 12, few_orders = 2, least_width = 8, largest_group = 40
   integer, parameter :: percent_out_of_order = 30, group_orders = 6
   real(dp), parameter :: parameters_that_double_the_cost = 500
   !> A group has from a half to nine tenths of the largest, and correlations are blurred by up to
   !> 0.3.
   real(dp), parameter :: least_group = 0.5_dp, group_step = 0.004_dp, blur_step = 3e-4_dp

contains

   !> effort is how many partial solutions may be extended in all. A candidate's values and digits
   !> are those of the problem's free parameters.
   subroutine fill_shortlist(problem, allowed, effort, shortlist)
      type(rounder), intent(in) :: problem
      real(dp), intent(in) :: allowed, effort
      type(candidate), intent(out) :: shortlist(:)
      integer, parameter :: exhaustive_width = 20000, group_width = 150
      type(chance) :: dice
      real(dp) :: left
      integer :: m, k, n_orders, width

      m = size(problem%free)
      if (m == 0) return
      left = effort*min(1.0_dp, (m/real(full_effort_from, dp))**2)
      if (m <= exhaustive_up_to) then
         do k = 1, m**2
            call search_in_order(problem, allowed, k, exhaustive_width, dice, shortlist)
         end do
         return
      end if
      n_orders = merge(many_orders, few_orders, m < few_orders_from)
      width = max(least_width, nint(left/2/n_orders/m/(1 + m/parameters_that_double_the_cost)))
      do k = 1, n_orders
         call search_in_order(problem, allowed, k, width, dice, shortlist)
      end do
      left = left/2
      do while (left > 0 .and. shortlist(1)%digits < huge(1))
         k = max(2, nint(min(m, largest_group)*(least_group + group_step*dice%pick(100))))
         call search_group(problem, allowed, k, group_width, dice, shortlist)
         left = left - k*group_width - 10*m - m**2/100
      end do
   end subroutine fill_shortlist

   !> For a grouped factor, search each group alone, with the shared parameters held at values. A
   !> group may use what it does there, and its share of what is left of the allowed misfit.
   type(candidate) function shortest_by_groups(problem, values, allowed, effort) result(best)
      type(rounder), intent(in) :: problem
      real(dp), intent(in) :: values(:), allowed, effort
      real(dp), parameter :: for_curvature = 0.99_dp
      type(triangular_factor) :: there, own
      type(candidate) :: found(1)
      type(rounder) :: part
      integer :: order(size(problem%free)), g, k
      real(dp) :: spare

      best%values = values(problem%free)
      there = problem%factor
      call there%shift(best%values - problem%origin(problem%free))
      order = there%grouped%pivots()
      associate (ends => there%grouped%group_ends())
         spare = sqrt(max(0.0_dp, 1 - (there%total()/allowed)**2)/size(ends))*allowed
         do g = 2, size(ends)
            associate (group => order(ends(g - 1) + 1:ends(g)))
               own%r = there%grouped%corner(ends(g - 1) + 1, ends(g))
               part%lower = problem%lower(problem%free(group))
               part%upper = problem%upper(problem%free(group))
               call part%adopt(own, [(k, k=1, size(group))], best%values(group))
               call fill_shortlist(part, for_curvature*norm([own%total(), spare]), &
                  effort/size(ends), found)
               if (found(1)%digits < sum(significant_digits(best%values(group)))) then
                  best%values(group) = found(1)%values
               end if
            end associate
         end do
      end associate
      call there%shift(best%values - values(problem%free))
      best%misfit = there%total()
      best%digits = sum(significant_digits(best%values))
   end function shortest_by_groups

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
