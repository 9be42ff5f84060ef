!> The nonlinear solver, by reverse communication: it names a trial point and whether it needs the
!> factor there, and step takes the sweep that answers.
module srrfit_solver
   use srrfit_base, only: dp, infinity, indices_of, is_finite, norm
   use srrfit_convergence, only: scatter, resolution, is_negligible, is_minimum, without_effect, &
                                 legacy_would_stop
   use srrfit_search, only: axis_search
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep, gather_factor
   implicit none
   private
   public :: solver, solver_settings

   integer, parameter, public :: method_marquardt = 0, method_gauss_newton = 1, &
                                 method_gradient = 2, method_grid = 3
   integer, parameter, public :: running = -1, converged = 0, out_of_cycles = 1, stalled = 2, &
                                 no_effect = 3, bad_start = 4
   integer, parameter :: linearising = 1, trying = 2, searching = 3, finishing = 4

   type :: solver_settings
      integer :: method = method_marquardt
      integer :: max_cycles = 0  !< 0 chooses a limit for the method
      logical :: by_differences = .false.
      logical :: cheap_derivatives = .false.  !< so ask for the factor at every trial point
      !> For slow, noisy and fragile models: stop as NLLSSRR does, and never explore.
      logical :: frugal = .false.
      !> A refit ends once its step changes the model by less than this many standard errors.
      real(dp) :: refit_tolerance = 0
   end type solver_settings

   type :: solver
      integer :: status = running, cycles = 0
      real(dp), allocatable :: trial(:)  !< in the end, the solution
      logical :: needs_factor = .true.
      logical :: precise = .true.  !< differences must now be central
      real(dp) :: misfit = 0  !< at the solution
      type(local_model), allocatable :: here  !< the best point with a factor

      type(solver_settings), private :: settings
      type(local_model), allocatable, private :: detour, first_attempt
      type(axis_search), private :: search
      real(dp), allocatable, private :: start(:), lower(:), upper(:), largest_norms(:), scales(:)
      real(dp), allocatable, private :: last_newton(:), last_step(:)
      real(dp), private :: radius, damping, length, predicted, fraction, rate, best_gain, &
         best_stride
      integer, private :: stage, verdict, first_verdict, rejections, strikes, revivals, &
         attempt_start
      logical, private :: undamped, polishing, accelerated, on_detour, settled, cautious
   contains
      procedure :: begin, step
   end type solver

contains

   subroutine begin(self, settings, start, lower, upper)
      class(solver), intent(out) :: self
      type(solver_settings), intent(in) :: settings
      real(dp), intent(in) :: start(:), lower(:), upper(:)
      integer, parameter :: default_cycles(0:3) = [3000, 3000, 50000, 50000]

      self%settings = settings
      if (settings%max_cycles == 0) self%settings%max_cycles = default_cycles(settings%method)
      self%start = start
      self%lower = lower
      self%upper = upper
      self%revivals = 0
      call begin_attempt(self, cautious=.false.)
   end subroutine begin

   subroutine begin_attempt(self, cautious)
      type(solver), intent(inout) :: self
      logical, intent(in) :: cautious

      self%cautious = cautious
      self%attempt_start = self%cycles
      self%precise = .not. self%settings%by_differences .or. self%settings%refit_tolerance > 0
      self%largest_norms = spread(0.0_dp, 1, size(self%start))
      call linearise_at(self, self%start)
   end subroutine begin_attempt

   !> Ask for the factor at a point, and forget what was learnt about steps.
   subroutine linearise_at(self, point)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: point(:)

      self%trial = point
      self%needs_factor = size(point) > 0
      self%stage = linearising
      self%radius = infinity
      self%damping = 0
      self%fraction = 1
      self%rate = 1
      self%best_gain = infinity
      self%best_stride = infinity
      self%strikes = 0
      self%rejections = 0
      self%settled = .false.
      if (allocated(self%last_newton)) deallocate (self%last_newton)
   end subroutine linearise_at

   subroutine step(self, pass)
      class(solver), intent(inout) :: self
      type(sweep), intent(inout) :: pass

      select case (self%stage)
      case (linearising)
         call take_point(self, pass)
      case (trying)
         call judge_trial(self, pass)
      case (searching)
         call continue_search(self, pass%loss)
      case default
         if (is_finite(pass%loss) .or. all(self%trial == self%here%values)) then
            self%misfit = pass%misfit
            self%status = self%verdict
         else  ! even the last small step left the model's domain
            self%trial = self%here%values
         end if
      end select
   end subroutine step

   logical function is_usable(pass)
      type(sweep), intent(in) :: pass

      is_usable = is_finite(pass%loss)
      if (is_usable .and. pass%gathers == gather_factor) is_usable = pass%factor%is_sound()
   end function is_usable

   subroutine take_point(self, pass)
      type(solver), intent(inout) :: self
      type(sweep), intent(inout) :: pass
      logical :: first

      first = .not. allocated(self%here)
      if (.not. is_usable(pass)) then
         if (first) self%status = bad_start
         if (.not. first) call finish(self, stalled)
         return
      end if
      if (first) allocate (self%here)
      if (size(self%start) == 0) then
         call pass%factor%reset(0)
         pass%factor%r = pass%misfit
         pass%factor%n_rows = pass%n_rows
      end if
      call self%here%linearise(pass, self%trial, self%lower, self%upper)
      if (first .and. may_explore(self)) then
         if (tries_revival(self)) return
      end if
      call plan_cycle(self)
   end subroutine take_point

   !> Stop if the point is good enough; otherwise begin the next cycle.
   subroutine plan_cycle(self)
      type(solver), intent(inout) :: self
      real(dp) :: s

      s = scatter(self%here)
      self%largest_norms = max(self%largest_norms, self%here%norms)
      self%polishing = self%here%predicted_fall(self%here%newton) < resolution(self%here)
      if (self%here%gain < 0.9_dp*self%best_gain .or. &
          self%here%stride < 0.9_dp*self%best_stride) then
         self%strikes = 0
      else if (self%polishing) then
         self%strikes = self%strikes + 1
      end if
      self%best_gain = min(self%best_gain, self%here%gain)
      self%best_stride = min(self%best_stride, self%here%stride)

      if (is_good_enough(self)) then
         call conclude(self, converged)
      else if (self%strikes >= merge(2, 1, self%precise .and. .not. self%settings%frugal)) then
         call conclude(self, stalled)
      else if (self%cycles >= self%settings%max_cycles) then
         call finish(self, out_of_cycles)
      else if (self%cycles - self%attempt_start >= 1000 .and. may_restart(self)) then
         call conclude(self, out_of_cycles)
      else
         self%cycles = self%cycles + 1
         if (self%here%stride*self%rate < 2e-5_dp*s) self%precise = .true.
         call choose_scales(self)
         if (self%settings%method == method_grid .and. .not. self%polishing) then
            call begin_search(self, .false., self%here%movable)
         else
            call propose_step(self, may_accelerate=.true.)
         end if
      end if
   end subroutine plan_cycle

   logical function is_good_enough(self)
      type(solver), intent(in) :: self

      if (self%settled .or. self%here%gain <= self%settings%refit_tolerance*scatter(self%here)) then
         is_good_enough = .true.
      else if (self%settings%frugal) then
         is_good_enough = is_negligible(self%here, 2e-5_dp, 0.0_dp, 0.0_dp)
      else
         is_good_enough = is_negligible(self%here, 5e-5_dp, max(self%rate, 0.01_dp), &
                                        merge(1e-8_dp, 1e-10_dp, self%settings%by_differences))
      end if
   end function is_good_enough

   !> Damping follows the columns' norms, so units do not matter. The floor keeps a parameter with
   !> little effect from being sent to many times its size.
   subroutine choose_scales(self)
      type(solver), intent(inout) :: self
      real(dp) :: sizes(size(self%start))

      sizes = max(abs(self%here%values), abs(self%start))
      self%scales = self%largest_norms
      if (self%cautious) self%scales = self%here%norms
      where (sizes > 0) self%scales = max(self%scales, &
                                          merge(1, 4, self%cautious)*self%here%loss/sizes)
      where (.not. (self%scales > 0 .and. is_finite(self%scales))) self%scales = 1
      if (self%cautious .and. self%cycles == self%attempt_start + 1) then
         self%radius = 0.1_dp*self%here%loss
      end if
   end subroutine choose_scales

   subroutine propose_step(self, may_accelerate)
      type(solver), intent(inout) :: self
      logical, intent(in) :: may_accelerate
      real(dp) :: move(size(self%start))

      move = self%here%newton
      self%undamped = .true.
      if (.not. self%polishing) then
         if (self%settings%method == method_marquardt) then
            self%undamped = norm(self%scales*move) <= 1.1_dp*self%radius
            if (.not. self%undamped) then
               call self%here%marquardt_step(self%scales, self%radius, self%damping, move)
            end if
         else
            if (self%settings%method == method_gradient) move = self%here%gradient_step()
            move = self%fraction*move
            self%undamped = self%fraction == 1 .and. self%settings%method == method_gauss_newton
         end if
      end if
      self%length = norm(self%scales*move)
      self%predicted = self%here%predicted_fall(move)
      if (.not. self%undamped .and. .not. self%predicted > resolution(self%here)/8) then
         if (self%settings%method == method_gradient .and. self%rejections == 0) then
            call polish(self)
         else
            call conclude(self, stalled)
         end if
         return
      end if
      self%accelerated = may_accelerate .and. self%undamped .and. allocated(self%last_newton)
      if (self%accelerated) call accelerate(self, move)
      self%on_detour = .false.
      call try(self, self%here%reach(move))
   end subroutine propose_step

   !> The slow methods cannot see the last digits in chi2. Once they are within a hundredth of a
   !> standard error, Gauss-Newton steps supply those.
   subroutine polish(self)
      type(solver), intent(inout) :: self

      if (self%here%stride > 0.01_dp*scatter(self%here)) then
         call conclude(self, stalled)
      else
         self%settings%method = method_gauss_newton
         call linearise_at(self, self%here%values)
      end if
   end subroutine polish

   !> Large residuals and robust weights make Gauss-Newton converge only linearly. Near the
   !> solution, two successive steps show where the sequence is heading: Anderson acceleration.
   subroutine accelerate(self, move)
      type(solver), intent(inout) :: self
      real(dp), intent(inout) :: move(:)
      real(dp) :: turn(size(move)), weight

      self%accelerated = self%rate > 0.02_dp .and. self%here%gain < scatter(self%here)
      if (.not. self%accelerated) return
      turn = self%here%factor%times(move - self%last_newton)
      weight = dot_product(turn/norm(turn), self%here%factor%times(move))/norm(turn)
      self%accelerated = abs(weight) < 20
      if (self%accelerated) move = move - weight*(self%last_step + move - self%last_newton)
   end subroutine accelerate

   subroutine try(self, point)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: point(:)

      self%trial = point
      self%needs_factor = self%settings%cheap_derivatives
      self%stage = trying
      if (.not. all(is_finite(point))) call reject(self, -infinity)
   end subroutine try

   subroutine judge_trial(self, pass)
      type(solver), intent(inout) :: self
      type(sweep), intent(inout) :: pass
      real(dp) :: fall
      logical :: lower, far

      if (.not. is_usable(pass)) then
         call reject(self, -infinity)
         return
      end if
      fall = 1 - (pass%loss/self%here%loss)**2
      ! A long Gauss-Newton step that gains little of what it promised has not worked.
      far = self%undamped .and. self%here%gain > scatter(self%here) .and. may_explore(self)
      lower = fall > merge(0.25_dp, 1e-4_dp, far)*self%predicted
      if (self%polishing) lower = fall > -8*resolution(self%here)
      if (self%settings%frugal .and. self%undamped) then
         ! NLLSSRR takes every step. Its callers' derivatives are inexact, so that the point to
         ! which
         ! it converges can lie slightly above the minimum.
         lower = lower .or. -fall < (scatter(self%here)/self%here%loss)**2
      end if
      if (.not. lower .and. is_noise(self)) then
         call conclude(self, stalled)
      else if (.not. (lower .or. may_detour(self, fall))) then
         call reject(self, fall)
      else if (pass%gathers /= gather_factor) then
         self%needs_factor = .true.
      else
         if (.not. allocated(self%detour)) allocate (self%detour)
         call self%detour%linearise(pass, self%trial, self%lower, self%upper)
         if (loses_a_parameter(self)) then
            call reject(self, -infinity)
         else if (lower) then
            call accept(self, fall)
         else
            call take_detour(self, fall)
         end if
      end if
   end subroutine judge_trial

   !> Whether chi2 rose from numerical noise, the step being far below the uncertainties.
   logical function is_noise(self)
      type(solver), intent(in) :: self

      is_noise = self%polishing .and. .not. self%accelerated
      if (self%here%stride >= 0.02_dp*scatter(self%here)) return
      is_noise = is_noise .or. self%rejections >= 3 .or. .not. self%precise
   end function is_noise

   !> A step along a curved valley climbs its wall. A second step from there comes back down,
   !> further on than any single step could go.
   logical function may_detour(self, fall)
      type(solver), intent(in) :: self
      real(dp), intent(in) :: fall

      may_detour = self%settings%method == method_marquardt .and. self%rejections == 0 .and. &
                   .not. (self%on_detour .or. self%polishing .or. self%accelerated)
      ! It is a matter of curvature only if no sign has changed, and the climb is small beside the
      ! terms of the model.
      if (may_detour) may_detour = all(self%trial*self%here%values >= 0)
      if (may_detour) may_detour = sqrt(1 - fall)*self%here%loss < &
         0.3_dp*norm(self%here%norms*(self%trial - self%here%values))
   end function may_detour

   subroutine take_detour(self, fall)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: fall
      real(dp) :: move(size(self%start)), damping, expected

      move = self%detour%newton
      damping = self%damping
      if (norm(self%scales*move) > merge(4.0_dp, 0.5_dp, self%undamped)*self%length) then
         call self%detour%marquardt_step(self%scales, 0.5_dp*self%length, damping, move)
      end if
      expected = 1 - (1 - fall)*(1 - self%detour%predicted_fall(move))
      if (expected > 0.25_dp*self%predicted) then
         self%on_detour = .true.
         call try(self, self%detour%reach(move))
      else
         call reject(self, fall)
      end if
   end subroutine take_detour

   !> Whether the step has all but ended the effect of a parameter, which could never come back.
   logical function loses_a_parameter(self)
      type(solver), intent(in) :: self
      real(dp) :: kept(size(self%start))

      loses_a_parameter = .false.
      if (self%settings%frugal .or. self%rejections > 4) return
      kept = self%detour%norms*max(abs(self%detour%values), abs(self%here%values))
      loses_a_parameter = any(self%detour%norms < 1e-4_dp*self%here%norms .and. &
                              kept < 1e-3_dp*self%detour%loss .and. &
                              kept < 1e-4_dp*self%here%norms*abs(self%here%values))
   end function loses_a_parameter

   subroutine accept(self, fall)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: fall
      type(local_model), allocatable :: previous
      real(dp) :: last_rate

      if (.not. (self%polishing .or. self%settings%frugal .and. self%undamped)) then
         if (fall < 0.25_dp*self%predicted) then
            self%radius = 0.5_dp*self%length
         else if (self%undamped .or. fall > 0.75_dp*self%predicted) then
            self%radius = merge(max(self%radius, 2*self%length), 2*self%length, self%undamped)
         end if
      end if
      self%fraction = min(1.0_dp, 2*self%fraction)
      self%rejections = 0
      call move_alloc(self%here, previous)
      call move_alloc(self%detour, self%here)
      last_rate = self%rate
      self%rate = 1
      if (allocated(self%last_newton)) deallocate (self%last_newton)
      if (self%here%is_precise .neqv. previous%is_precise) then  ! the steps so far had another goal
         self%best_gain = infinity
         self%best_stride = infinity
         self%rate = max(last_rate, 0.1_dp)
      else if (self%undamped .and. .not. self%on_detour) then
         self%rate = min(1.0_dp, self%here%gain/previous%gain)
         if (self%accelerated) self%rate = max(self%rate, 0.3_dp)
         self%last_newton = previous%newton
         self%last_step = self%here%values - previous%values
         self%settled = self%settings%frugal .and. legacy_would_stop(previous, self%here)
      end if
      call move_alloc(previous, self%detour)
      call plan_cycle(self)
   end subroutine accept

   recursive subroutine reject(self, fall)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: fall
      real(dp) :: shrink

      if (.not. self%accelerated) then
         shrink = merge(0.1_dp, 0.4_dp, fall < -10)
         self%radius = shrink*min(self%radius, self%length, huge(shrink))
         if (self%undamped) then  ! a Gauss-Newton step that failed says little about how far to go
            self%radius = min(self%radius, max(norm(self%scales*self%here%values), self%here%loss))
         end if
         self%fraction = shrink*self%fraction
         self%rejections = self%rejections + 1
      end if
      if (self%polishing .and. .not. self%accelerated .or. self%rejections > 400) then
         call conclude(self, stalled)
      else if (self%settings%frugal .and. self%cycles >= self%settings%max_cycles) then
         call finish(self, out_of_cycles)
      else
         if (self%settings%frugal) self%cycles = self%cycles + 1
         call propose_step(self, may_accelerate=.false.)
      end if
   end subroutine reject

   subroutine begin_search(self, reviving, axes)
      type(solver), intent(inout) :: self
      logical, intent(in) :: reviving
      integer, intent(in) :: axes(:)

      call self%search%begin(reviving, axes, self%here%values, self%here%loss, self%lower, &
                             self%upper)
      self%trial = self%search%trial
      self%needs_factor = .false.
      self%stage = searching
   end subroutine begin_search

   subroutine continue_search(self, loss)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: loss
      logical :: improved

      call self%search%tell(loss)
      if (.not. (self%search%finished .and. self%search%reviving)) then
         if (self%search%finished .and. grid_goes_on(self)) then
            self%cycles = self%cycles + 1
            call self%search%begin(.false., self%search%axes, (self%search%best), &
                                   (self%search%best_loss), self%lower, self%upper)
         end if
         self%trial = self%search%trial
         if (.not. self%search%finished) return
      end if
      improved = self%search%best_loss < self%here%loss
      if (improved .or. self%search%reviving) then
         if (.not. improved) self%revivals = max(self%revivals, merge(1, 4, self%cycles == 0))
         call linearise_at(self, self%search%best)
      else
         call polish(self)
      end if
   end subroutine continue_search

   !> The grid search asks for derivatives only now and then, to see whether it has converged.
   logical function grid_goes_on(self)
      type(solver), intent(in) :: self
      grid_goes_on = mod(self%cycles, 50) /= 0 .and. self%cycles < self%settings%max_cycles
   end function grid_goes_on

   logical function may_explore(self)
      type(solver), intent(in) :: self
      may_explore = .not. self%settings%frugal .and. self%settings%refit_tolerance == 0
   end function may_explore

   logical function may_restart(self)
      type(solver), intent(in) :: self
      may_restart = may_explore(self) .and. self%settings%method == method_marquardt .and. &
                    .not. self%cautious .and. self%cycles > 0
   end function may_restart

   logical function tries_revival(self)
      type(solver), intent(inout) :: self

      tries_revival = self%revivals < 4 .and. any(without_effect(self%here))
      if (.not. tries_revival) return
      self%revivals = self%revivals + 1
      call begin_search(self, .true., indices_of(without_effect(self%here)))
   end function tries_revival

   !> No more steps from here. Before that is final, try better derivatives, then other values for
   !> parameters that have no effect, and then, if the end is in doubt, a cautious second attempt.
   subroutine conclude(self, reason)
      type(solver), intent(inout) :: self
      integer, intent(in) :: reason
      integer :: verdict
      logical :: doubtful

      if (.not. self%here%is_precise .and. reason /= out_of_cycles) then
         self%precise = .true.
         call linearise_at(self, self%here%values)
         return
      end if
      if (may_explore(self) .and. reason /= out_of_cycles) then
         if (tries_revival(self)) return
      end if
      verdict = reason
      if (reason == stalled .and. is_minimum(self%here)) verdict = converged
      if (size(self%start) > 0 .and. all(self%here%norms == 0)) verdict = no_effect
      doubtful = verdict /= converged .or. .not. self%here%is_regular() .or. &
                 self%here%stride > 0.2_dp*scatter(self%here) .and. &
                    self%here%gain > 32*self%here%noise
      if (doubtful .and. may_restart(self) .and. self%cycles < self%settings%max_cycles) then
         self%first_attempt = self%here
         self%first_verdict = verdict
         self%revivals = 0
         call begin_attempt(self, cautious=.true.)
      else
         call finish(self, verdict, take_last_step=reason == converged)
      end if
   end subroutine conclude

   !> The last sweep is always at the solution.
   subroutine finish(self, verdict, take_last_step)
      type(solver), intent(inout) :: self
      integer, intent(in) :: verdict
      logical, intent(in), optional :: take_last_step
      real(dp) :: solution(size(self%start))
      logical :: stepping

      self%verdict = verdict
      stepping = .false.
      if (present(take_last_step)) stepping = take_last_step
      if (allocated(self%first_attempt)) then
         if (self%first_attempt%loss < self%here%loss*(1 - 1e-9_dp)) then
            call move_alloc(self%first_attempt, self%here)
            self%verdict = self%first_verdict
            stepping = .false.
         end if
      end if
      if (self%settings%frugal) then
         stepping = stepping .and. self%here%stride > 2e-5_dp*scatter(self%here)
      end if
      solution = self%here%values
      if (stepping .and. self%settings%refit_tolerance == 0) then
         solution = self%here%reach(self%here%newton)
      end if
      self%misfit = self%here%misfit
      if (all(solution == self%trial) .and. all(solution == self%here%values) .or. &
          self%settings%refit_tolerance > 0) self%status = self%verdict
      self%trial = solution
      self%needs_factor = .false.
      self%stage = finishing
   end subroutine finish

end module srrfit_solver
