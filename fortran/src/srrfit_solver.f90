!> The nonlinear solver, by reverse communication: it names a trial point and whether it needs the
!> factor there, and step takes the sweep that answers.
module srrfit_solver
   use srrfit_base, only: dp, indices_of, is_finite
   use srrfit_convergence, only: scatter, is_within, is_negligible, is_minimum, without_effect
   use srrfit_search, only: axis_search
   use srrfit_stepper, only: stepper, solver_settings, is_usable, trial_ready, factor_wanted, &
                             accepted, rejected, method_marquardt, method_gauss_newton, &
                             method_gradient, method_grid
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep
   implicit none
   private
   public :: solver, solver_settings

   integer, parameter, public :: running = -1, converged = 0, out_of_cycles = 1, stalled = 2, &
                                 no_effect = 3, bad_start = 4
   integer, parameter :: linearising = 1, trying = 2, searching = 3, finishing = 4

   type, extends(stepper) :: solver
      integer :: status = running, cycles = 0
      logical :: needs_factor = .true.
      logical :: precise = .true.  !< differences must now be central
      real(dp) :: misfit = 0  !< at the solution

      type(local_model), allocatable, private :: first_attempt
      type(axis_search), private :: search
      integer, private :: stage, verdict, first_verdict, revivals, attempt_start
      logical, private :: cautious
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
      call self%forget_steps()
   end subroutine linearise_at

   subroutine step(self, pass)
      class(solver), intent(inout) :: self
      type(sweep), intent(inout) :: pass

      select case (self%stage)
      case (linearising)
         call take_point(self, pass)
      case (trying)
         call act(self, self%judge(pass))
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
      if (first .and. self%may_explore()) then
         if (tries_revival(self)) return
      end if
      call plan_cycle(self)
   end subroutine take_point

   !> Stop if the point is good enough; otherwise begin the next cycle.
   recursive subroutine plan_cycle(self)
      type(solver), intent(inout) :: self

      call self%measure_progress()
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
         if (self%here%stride*self%rate < 2e-5_dp*scatter(self%here)) self%precise = .true.
         call self%choose_scales(self%cautious, self%cycles == self%attempt_start + 1)
         if (self%settings%method == method_grid .and. .not. self%polishing) then
            call begin_search(self, .false., self%here%movable)
         else
            call act(self, self%propose(may_accelerate=.true.))
         end if
      end if
   end subroutine plan_cycle

   recursive subroutine act(self, action)
      type(solver), intent(inout) :: self
      integer, value :: action

      ! Where sweeps are dear, each try counts as a cycle. But a caller who allows few cycles and
      ! calls again would get nowhere if given back the start.
      if (self%settings%frugal .and. &
          (action == rejected .or. action == trial_ready .and. self%detours > 0)) then
         if (self%cycles >= self%settings%max_cycles .and. any(self%here%values /= self%start)) then
            call finish(self, out_of_cycles)
            return
         end if
         self%cycles = self%cycles + 1
      end if
      select case (action)
      case (trial_ready, factor_wanted)
         self%needs_factor = self%settings%cheap_derivatives .or. action == factor_wanted
         self%stage = trying
      case (accepted)
         call plan_cycle(self)
      case (rejected)
         call act(self, self%propose(may_accelerate=.false.))
      case default
         if (self%settings%method == method_gradient .and. self%rejections == 0 .and. &
             .not. self%polishing) then
            call polish(self)
         else
            call conclude(self, stalled)
         end if
      end select
   end subroutine act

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

   !> The slow methods cannot see the last digits in chi2. Once they are within a hundredth of a
   !> standard error, Gauss-Newton steps supply those.
   subroutine polish(self)
      type(solver), intent(inout) :: self

      if (.not. is_within(self%here, 0.01_dp)) then
         call conclude(self, stalled)
      else
         self%settings%method = method_gauss_newton
         call linearise_at(self, self%here%values)
      end if
   end subroutine polish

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

   logical function may_restart(self)
      type(solver), intent(in) :: self
      may_restart = self%may_explore() .and. self%settings%method == method_marquardt .and. &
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
      if (self%may_explore() .and. reason /= out_of_cycles) then
         if (tries_revival(self)) return
      end if
      verdict = reason
      if (reason == stalled .and. is_minimum(self%here)) verdict = converged
      if (size(self%start) > 0 .and. all(self%here%norms == 0)) verdict = no_effect
      doubtful = verdict /= converged .or. .not. self%here%is_regular() .or. &
                 .not. is_within(self%here, 0.2_dp) .and. &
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
