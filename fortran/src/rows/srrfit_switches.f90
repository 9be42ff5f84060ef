!> Where the rates of a trajectory jump or bend in time, and what a jump does to the sensitivities.
module srrfit_switches
   use srrfit_base, only: dp, order_of, is_finite
   use srrfit_right_side, only: right_side, side_by_side
   implicit none
   private
   public :: find_stops, cross_switch

   !> A switch that is not straight in time is looked at in so many places, and at its extremes.
   integer, parameter :: n_samples = 512

contains

   !> The times between low and high at which a switch in time alone changes, in order, and which
   !> switch each is. A switch is also looked at on both sides of those before it, which it may
   !> have.
   subroutine find_stops(side, low, high, margin, y, times, which)
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: low, high, margin, y(:)
      real(dp), allocatable, intent(out) :: times(:)
      integer, allocatable, intent(out) :: which(:)
      real(dp), allocatable :: grid(:), g(:, :), found(:), states(:, :)
      integer :: k, i

      allocate (times(0), which(0))
      if (.not. any(side%plan%is_timed)) return
      side%earliest = low
      side%latest = high
      states = spread(y, 2, side_by_side)
      do k = 1, size(side%plan%is_timed)
         if (.not. side%plan%is_timed(k)) cycle
         grid = [low, high]
         if (.not. side%plan%is_straight(k)) then
            grid = [(low + (high - low)*i/n_samples, i=0, n_samples), times - margin, &
               times + margin]
            grid = grid(order_of(grid))
         end if
         g = sampled(grid)
         if (side%plan%lookups(k) > 0) then
            if (.not. side%plan%is_straight(k)) cycle
            found = low + (side%machine%stores(side%plan%lookups(k))%x - g(1, 1))/g(1, 2)
         else
            found = changes_in(2)
            if (size(found) > 0) then
               grid = [grid, found]
               grid = grid(order_of(grid))
               g = sampled(grid)
            end if
            found = changes_in(1)
         end if
         found = pack(found, found > low + margin .and. found < high - margin)
         times = [times, found]
         which = [which, spread(k, 1, size(found))]
      end do
      associate (order => order_of(times))
         times = times(order)
         which = which(order)
      end associate

   contains

      !> The switch and its slope.
      function sampled(t) result(table)
         real(dp), intent(in) :: t(:)
         real(dp) :: table(size(t), 2)
         real(dp), allocatable :: some(:, :)
         integer :: first, last

         do first = 1, size(t), side_by_side
            last = min(size(t), first + side_by_side - 1)
            some = side%switches_at(k, last - first + 1, t(first:last), states)
            table(first:last, :) = some(:, :2)
         end do
      end function sampled

      !> Of the sign of a column of g, each found by cutting its interval in nine again and again.
      function changes_in(column) result(places)
         integer, intent(in) :: column
         real(dp), allocatable :: places(:)
         real(dp) :: t(0:side_by_side + 1), table(side_by_side, 2), a, b
         integer :: j, n, cut

         allocate (places(size(grid)))
         n = 0
         do j = 2, size(grid)
            if (sign_of(g(j - 1, column)) == sign_of(g(j, column))) cycle
            a = grid(j - 1)
            b = grid(j)
            do while (b - a > margin/2)
               t = [(a + (b - a)*cut/(side_by_side + 1), cut=0, side_by_side), b]
               table = sampled(t(1:side_by_side))
               cut = findloc([sign_of(table(:, column)) /= sign_of(g(j - 1, column)), .true.], &
                             .true., dim=1)
               a = t(cut - 1)
               b = t(cut)
            end do
            n = n + 1
            places(n) = a/2 + b/2
         end do
         places = places(:n)
      end function changes_in

   end subroutine find_stops

   elemental integer function sign_of(g)
      real(dp), intent(in) :: g
      sign_of = merge(1, 0, g > 0) - merge(1, 0, g < 0)
   end function sign_of

   !> A leaf that moves the time of a jump moves the states by the jump in their rates. Of switches
   !> that change together, the first that any leaf moves is taken. w has the states and then S.
   subroutine cross_switch(side, switches, t, before, after, w)
      type(right_side), intent(inout) :: side
      integer, intent(in) :: switches(:)
      real(dp), intent(in) :: t, before(:), after(:)
      real(dp), intent(inout), contiguous :: w(:)
      real(dp), allocatable :: g(:, :)
      real(dp) :: delay(side%plan%n_leaves)
      integer :: k, i

      associate (n => side%plan%n, m => side%plan%n_leaves)
         do k = 1, merge(size(switches), 0, m > 0)
            if (side%plan%lookups(switches(k)) > 0) cycle
            g = side%switches_at(switches(k), 1, [t], w)
            delay = -(g(1, n + 3:) + matmul(reshape(w(n + 1:), [m, n]), g(1, 3:n + 2))) &
                    /(g(1, 2) + sum(g(1, 3:n + 2)*before(:n)))
            if (all(delay == 0) .or. .not. is_finite(sum(delay))) cycle
            do i = 1, n
               w(n + (i - 1)*m + 1:n + i*m) = w(n + (i - 1)*m + 1:n + i*m) + (before(i) - &
                  after(i))*delay
            end do
            return
         end do
      end associate
   end subroutine cross_switch

end module srrfit_switches
