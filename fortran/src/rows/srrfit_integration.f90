!> One trajectory of rate equations, with its sensitivities. It is explicit until the system turns
!> out to be stiff, and it stops at each switch.
module srrfit_integration
   use srrfit_base, only: dp, eps, nan, is_finite, indices_of
   use srrfit_explicit, only: progress, explicit_stepper
   use srrfit_implicit, only: implicit_stepper
   use srrfit_right_side, only: right_side
   use srrfit_switches, only: find_stops, cross_switch
   implicit none
   private
   public :: integrate

   type :: accuracy
      real(dp) :: tolerance  !< of a step, relative to each state
      real(dp) :: floor  !< of a state's peak: below this its error is absolute
      integer :: most_work  !< in explicit steps, beyond those that switches and data call for
   end type accuracy

   type(accuracy), parameter :: fine = accuracy(1e-9_dp, 1e-6_dp, 200000), &
                                rough = accuracy(1e-4_dp, 1e-3_dp, 1500)
   integer, parameter :: implicit_work = 5
   !> A state that starts at zero has no size of its own, and is taken to reach this share of the
   !> least that any other has. If it stays far below that, the integration is made again.
   real(dp), parameter :: first_floor = 1e-3_dp, far_below = 1e-2_dp
   real(dp), parameter :: blown_up = 1e100_dp
   !> A step is limited by stability if it is this long in the fastest time of the system. After so
   !> many such steps the method changes, if that would save so many more.
   real(dp), parameter :: stability = 1.5_dp
   integer, parameter :: stiff_steps = 10, worth_saving = 100
   !> Of the whole span: the longest step where rates follow the time, so that a smooth pulse is
   !> seen; and the step from which the error of the sensitivities is looked at.
   real(dp), parameter :: longest_step = 1/64.0_dp, long_step = 1/32.0_dp
   real(dp), parameter :: error_of_sensitivities = 1e-5_dp
   !> A stiff step can be right at its end and wrong within it. So it passes a datum only if it is
   !> shorter than this share of the time that has gone by.
   real(dp), parameter :: short_enough = 5e-3_dp

   type :: course
      type(progress) :: now
      type(explicit_stepper) :: explicit
      type(implicit_stepper) :: implicit
      type(accuracy) :: asked
      real(dp), allocatable :: peaks(:), guessed(:)  !< of each state; and its first floor, or 0
      real(dp), allocatable :: signs(:, :)  !< the switches, where it stands
      real(dp) :: t0 = 0, span = 0, h = 0
      logical :: is_stiff = .false., has_failed = .false., watches_states = .false.
      integer :: work_left = 0, stiff_count = 0, n_done = 0
   end type course

contains

   !> given are the values of the plan's given nodes, and the times are in order. A column of the
   !> results has the states and their sensitivities, or NaN beyond where the integration failed.
   subroutine integrate(side, given, times, is_rough, results, failed_at)
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: given(:), times(:)
      logical, intent(in) :: is_rough
      real(dp), intent(out) :: results(:, :), failed_at
      integer :: n_before

      results = nan
      failed_at = nan
      if (.not. is_finite(sum(given(:1 + side%plan%n)))) return
      n_before = count(times < given(1))
      if (n_before > 0) call one_way(times(n_before:1:-1), results(:, n_before:1:-1))
      if (n_before < size(times)) call one_way(times(n_before + 1:), results(:, n_before + 1:))

   contains

      subroutine one_way(wanted, found)
         real(dp), intent(in) :: wanted(:)
         real(dp), intent(inout) :: found(:, :)
         type(course) :: it
         real(dp) :: floors(side%plan%n)
         integer :: pass

         floors = 0
         do pass = 1, 2
            call set_out(it, side, given, wanted(size(wanted)), merge(rough, fine, is_rough))
            it%guessed = floors
            call go(it, side, wanted, found)
            if (it%has_failed) failed_at = it%now%t
            if (it%has_failed) found(:, it%n_done + 1:) = nan
            if (it%has_failed) exit
            if (.not. any(it%peaks > 0 .and. it%peaks < far_below*it%guessed)) exit
            floors = merge(min(it%guessed, first_floor*it%peaks), it%guessed, it%peaks > 0)
         end do
      end subroutine one_way

   end subroutine integrate

   !> A later t0 leaves the states less far on, by their rates.
   subroutine set_out(it, side, given, last, asked)
      type(course), intent(out) :: it
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: given(:), last
      type(accuracy), intent(in) :: asked
      integer :: i

      associate (n => side%plan%n, m => side%plan%n_leaves, now => it%now)
         it%asked = asked
         it%t0 = given(1)
         it%span = last - it%t0
         it%h = it%span*longest_step
         it%watches_states = .not. all(side%plan%is_timed)
         now%t = it%t0
         now%tolerance = asked%tolerance
         now%w = [given(2:n + 1), given(n + m + 2:n + m + 1 + n*m)]
         now%ahead = now%w
         now%slope = now%w
         allocate (now%curve(size(now%w), 4), now%floors(n))
         it%peaks = abs(now%w(:n))
         call it%explicit%begin(now)
         if (all(given(n + 2:n + m + 1) == 0)) return
         call stay_within(side, it%t0, last, margin_of(it))
         call side%rates(now%t, now%w, now%slope)
         do i = 1, n
            now%w(n + (i - 1)*m + 1:n + i*m) = now%w(n + (i - 1)*m + 1:n + i*m) - &
                                               now%slope(i)*given(n + 2:n + m + 1)
         end do
      end associate
   end subroutine set_out

   !> Times that are closer than this are one.
   pure real(dp) function margin_of(it)
      type(course), intent(in) :: it
      margin_of = max(16*eps*max(abs(it%t0), abs(it%t0 + it%span)), tiny(eps))
   end function margin_of

   pure subroutine stay_within(side, a, b, margin)
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: a, b, margin

      side%earliest = min(a, b) + margin
      side%latest = max(a, b) - margin
   end subroutine stay_within

   !> From stop to stop.
   subroutine go(it, side, wanted, found)
      type(course), intent(inout) :: it
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: wanted(:)
      real(dp), intent(inout) :: found(:, :)
      real(dp), allocatable :: stops(:)
      real(dp) :: before(side%plan%n), after(side%plan%n), next
      integer, allocatable :: which(:)
      integer :: k, crossed

      do while (it%n_done < size(wanted))
         if (wanted(it%n_done + 1) /= it%t0) exit
         it%n_done = it%n_done + 1
         found(:, it%n_done) = it%now%w
      end do
      if (it%n_done == size(wanted)) return
      associate (last => wanted(size(wanted)), margin => margin_of(it), now => it%now)
         call find_stops(side, min(it%t0, last), max(it%t0, last), margin, now%w(:size(before)), &
                         stops, which)
         if (last < it%t0) stops = stops(size(stops):1:-1)
         if (last < it%t0) which = which(size(which):1:-1)
         it%work_left = it%asked%most_work + 4*implicit_work*size(stops) + &
            implicit_work*size(wanted)
         call guess_floors(it, side, last)
         k = 0
         do
            crossed = k
            next = last
            do while (k < size(stops))
               if (abs(stops(k + 1) - now%t) > 2*margin) next = stops(k + 1)
               if (abs(stops(k + 1) - now%t) > 2*margin) exit
               k = k + 1
            end do
            if (k > crossed) call side%rates(now%t, now%w, before)
            call stay_within(side, now%t, next, margin)
            if (k > crossed) then
               call side%rates(now%t, now%w, after)
               call cross_switch(side, which(crossed + 1:k), now%t, before, after, now%w)
            end if
            call restart(it, side)
            if (any(it%peaks == 0 .and. it%guessed == 0)) call guess_floors(it, side, next)
            call advance(it, side, next, wanted, found)
            if (it%has_failed .or. next == last) return
         end do
      end associate
   end subroutine go

   !> For states that are still at zero, from the sizes of the others, and from how far the rates
   !> would take any before the next stop.
   subroutine guess_floors(it, side, next)
      type(course), intent(inout) :: it
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: next
      real(dp), dimension(side%plan%n) :: f, reach
      integer :: k, samples

      if (any(it%peaks == 0 .and. it%guessed == 0)) then
         call stay_within(side, it%now%t, next, margin_of(it))
         samples = merge(nint(1/longest_step), 1, side%plan%follows_time)
         reach = 0
         do k = 1, samples
            call side%rates(it%now%t + (next - it%now%t)*(k - 0.5_dp)/samples, it%now%w, f)
            reach = reach + abs(f*(next - it%now%t))/samples
         end do
         reach = merge(it%peaks, reach, it%peaks > 0)
         if (any(reach > 0)) then
            where (it%peaks == 0 .and. it%guessed == 0) it%guessed = first_floor*minval(reach, &
               reach > 0)
         end if
      end if
      it%now%floors = max(it%asked%floor*it%peaks, it%guessed, tiny(f))
   end subroutine guess_floors

   !> Forget the steps before, since the rates may have jumped.
   subroutine restart(it, side)
      type(course), intent(inout) :: it
      type(right_side), intent(inout) :: side

      associate (now => it%now, n => side%plan%n)
         it%implicit%last_step = 0
         if (it%watches_states) it%signs = side%switches_at(0, 1, [now%t], now%w)
         if (it%is_stiff) return
         call side%rates(now%t, now%w, now%slope)
         if (side%plan%n_leaves == 0) return
         call side%find_slopes(1, [now%t], now%w)
         call side%sensitivity_rates(1, now%w(n + 1:), now%slope(n + 1:))
      end associate
   end subroutine restart

   !> Step to the next stop.
   subroutine advance(it, side, next, wanted, found)
      type(course), intent(inout) :: it
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: next, wanted(:)
      real(dp), intent(inout) :: found(:, :)
      integer, allocatable :: crossed(:)
      real(dp) :: goal, reached, h, error, growth

      goal = next
      allocate (crossed(0))
      do while (it%now%t /= next)
         if (it%now%t == goal) goal = next
         reached = end_of_step(it, side, goal, wanted)
         h = reached - it%now%t
         it%work_left = it%work_left - merge(implicit_work, 1, it%is_stiff)
         it%has_failed = it%work_left < 0 .or. h == 0 .or. abs(it%h) < blown_up**(-2)*abs(it%span)
         if (it%has_failed) return
         if (it%is_stiff) error = it%implicit%try(side, it%now, h)
         if (.not. it%is_stiff) error = it%explicit%try(side, it%now, h)
         if (it%watches_states .and. is_finite(error)) then
            if (is_past_a_switch(it, side, reached, goal, crossed)) cycle
            if (size(crossed) > 0) error = 0
         end if
         if (error <= 1 .and. it%is_stiff) then
            call it%implicit%carry_sensitivities(side, it%now, h)
         else if (error <= 1) then
            error = max(error, it%explicit%carry_sensitivities(side, it%now, h, &
                        h/it%span > long_step)/max(error_of_sensitivities, 100*it%now%tolerance))
         end if
         growth = 0.1_dp
         if (is_finite(error)) growth = max(growth, min(6.0_dp, 0.85_dp*max(error, tiny(h))** &
                                                        merge(-0.25_dp, -0.2_dp, it%is_stiff)))
         if (.not. error <= 1) then
            it%h = h*growth
            cycle
         end if
         if (abs(h) > 0.9_dp*abs(it%h) .or. growth < 1 .or. abs(h*growth) > abs(it%h)) it%h = &
            h*growth
         call take_step(it, side, reached, wanted, found, crossed)
         if (it%has_failed) return
      end do
   end subroutine advance

   real(dp) function end_of_step(it, side, goal, wanted) result(reached)
      type(course), intent(inout) :: it
      type(right_side), intent(in) :: side
      real(dp), intent(in) :: goal, wanted(:)

      if (side%plan%follows_time .and. it%h/it%span > longest_step) it%h = longest_step*it%span
      associate (t => it%now%t)
         reached = t + it%h
         if (1.01_dp*abs(it%h) >= abs(goal - t)) reached = goal
         if (.not. it%is_stiff .or. it%n_done == size(wanted)) return
         associate (room => max(abs(wanted(it%n_done + 1) - t), short_enough*abs(t - it%t0)))
            if (room < abs(reached - t)) reached = t + sign(room, it%span)
            if (room == abs(wanted(it%n_done + 1) - t) .and. &
               room <= abs(reached - t)*(1 + 1e-9_dp)) then
               if (room < abs(goal - t)) reached = wanted(it%n_done + 1)
            end if
         end associate
      end associate
   end function end_of_step

   !> Whether the step has crossed a switch in the states, and must be tried shorter. One that is
   !> too short for its error to matter may cross, and then crossed has those switches.
   logical function is_past_a_switch(it, side, reached, goal, crossed) result(is_past)
      type(course), intent(inout) :: it
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: reached
      real(dp), intent(inout) :: goal
      integer, allocatable, intent(inout) :: crossed(:)
      real(dp), allocatable :: g(:, :)

      allocate (g(1, size(it%signs)))
      g = side%switches_at(0, 1, [reached], it%now%ahead)
      associate (old => it%signs(1, :), new => g(1, :), h => reached - it%now%t)
         crossed = indices_of(.not. side%plan%is_timed .and. (old > 0 .and. new <= 0 .or. &
                                                              old < 0 .and. new >= 0))
         is_past = size(crossed) > 0 .and. abs(h) > max(0.1_dp*it%now%tolerance*abs(reached - &
            it%t0), &
                                                        margin_of(it))
         if (is_past) goal = it%now%t + h*max(0.1_dp, min(0.9_dp, &
                             minval(old(crossed)/(old(crossed) - new(crossed)))))
         if (is_past) it%h = sign(min(abs(it%h), abs(h)), h)
      end associate
   end function is_past_a_switch

   subroutine take_step(it, side, reached, wanted, found, crossed)
      type(course), intent(inout) :: it
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: reached, wanted(:)
      real(dp), intent(inout) :: found(:, :)
      integer, allocatable, intent(inout) :: crossed(:)
      real(dp) :: h, share
      logical :: has_curve, changes
      integer :: n

      n = side%plan%n
      associate (now => it%now)
         h = reached - now%t
         has_curve = it%is_stiff
         if (it%is_stiff) call it%implicit%draw_curve(now, h)
         do while (it%n_done < size(wanted))
            share = (wanted(it%n_done + 1) - now%t)/h
            if (share > 1) exit
            if (.not. has_curve) call it%explicit%draw_curve(now, h)
            has_curve = .true.
            it%n_done = it%n_done + 1
            found(:, it%n_done) = now%w + share*(now%curve(:, 1) + share*(now%curve(:, 2) + &
                                                 share*(now%curve(:, 3) + share*now%curve(:, 4))))
         end do
         if (it%is_stiff) then
            changes = abs(it%h)*it%implicit%fastest < stability/3
         else
            call it%explicit%accept(now)
            changes = (it%t0 + it%span - reached)/h > worth_saving
            if (changes) it%stiff_count = max(0, it%stiff_count + merge(1, -1, &
               it%explicit%stiffness(now, h) > stability))
            changes = changes .and. it%stiff_count > stiff_steps
         end if
         if (size(crossed) > 0) call jump()
         now%w(:) = now%ahead
         now%t = reached
         it%peaks(:) = max(it%peaks, abs(now%w(:n)))
         now%floors(:) = max(now%floors, it%asked%floor*it%peaks)
         it%has_failed = maxval(it%peaks) > blown_up .and. &
            maxval(it%peaks) > blown_up*minval(now%floors)
         if (changes) it%is_stiff = .not. it%is_stiff
         if (changes) it%stiff_count = 0
         if (changes .or. size(crossed) > 0) then
            call restart(it, side)
         else if (it%watches_states) then
            it%signs = side%switches_at(0, 1, [now%t], now%w)
         end if
      end associate

   contains

      !> The rates beyond the switch are taken a step further on, since this may end on it.
      subroutine jump()
         real(dp) :: before(n), after(n)

         call side%rates(it%now%t, it%now%w, before)
         call side%rates(reached + h, it%now%ahead(:n) + h*before, after)
         call cross_switch(side, crossed, reached, before, after, it%now%ahead)
      end subroutine jump

   end subroutine take_step

end module srrfit_integration
