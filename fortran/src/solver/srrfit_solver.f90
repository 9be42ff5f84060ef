!> The nonlinear solver, by reverse communication: it names a trial point and whether it needs the
!> factor there, and step takes the sweep that answers.
module srrfit_solver
   use srrfit_attempts, only: ending, is_better, is_running_away, bold, cautious, avoiding_poles, &
                              resumed, returning
   use srrfit_axis_search, only: axis_search
   use srrfit_base, only: dp, eps, noise_margin, is_finite
   use srrfit_convergence, only: scatter, is_within, is_negligible, is_minimum, is_exact, &
                                 without_effect, tenth_of_uncertainty
   use srrfit_curvature, only: newton_walk
   use srrfit_kinks, only: kink_walk
   use srrfit_noise_gauge, only: noise_gauge, axes_above_noise
   use srrfit_poles, only: pole_finder
   use srrfit_runaways, only: runaway_test, has_strayed, point_of_return, most_returns
   use srrfit_settings, only: solver_settings, method_marquardt, method_gauss_newton, &
                              method_gradient, method_grid
   use srrfit_status, only: running, converged, out_of_cycles, stalled, no_effect, runs_away, &
                            bad_start
   use srrfit_stepper, only: stepper, is_usable, trial_ready, factor_wanted, accepted, rejected, &
                             pole_suspected
   use srrfit_sweep, only: sweep
   implicit none
   private
   public :: solver

   integer, parameter :: linearising = 1, trying = 2, searching = 3, finishing = 4, &
                         seeking_pole = 5, walking = 6, looking_back = 7, gauging = 8, &
                         following_curvature = 9, testing_runaways = 10

   !> In standard errors: a step that changes chi2 in its tenth digit, and one that a last step or
   !> central differences must make smaller still.
   real(dp), parameter :: negligible_step = 5e-5_dp, last_step = 2e-5_dp
   !> The relative error left in a value, with exact derivatives and with differences; and the
   !> least rate of convergence assumed in foreseeing it.
   real(dp), parameter :: steady = 1e-10_dp, steady_by_differences = 1e-8_dp, least_rate = 0.01_dp
   !> In standard errors: where the slow methods hand over, and the least step that a kink explains.
   real(dp), parameter :: polishing_range = 0.01_dp, least_kink = 1e-4_dp
   !> After this many cycles an attempt is put aside for a cautious one; the slowest NIST problem
   !> needs fewer. A failure after fewer than the second may be any fit that was cut short.
   integer, parameter :: cycles_of_patience = 1000, cycles_of_a_crawl = 100
   !> So that derivatives stay a small part of its cost.
   integer, parameter :: grid_cycles_a_test = 50
   integer, parameter :: most_revivals = 4, most_walks = 4  !< in an attempt, so that it ends
   !> In its start: how far the user's code is tried for a parameter's effect, and for a pole.
   real(dp), parameter :: revival_range = 1e3_dp
   !> A fit by differences that takes this many cycles is gauged for noise, and again at each
   !> doubling.
   integer, parameter :: cycles_to_gauge = 12
   integer, parameter :: most_gauges = 12  !< in an attempt, so that it ends
   !> In the function's noise: a step that ends the fit, and one that may be all noise.
   real(dp), parameter :: quiet_step = 0.5_dp, noisy_step = 3

   type, extends(stepper) :: solver
      integer :: status = running, cycles = 0
      logical :: needs_factor = .true.
      logical :: precise = .true.  !< differences must now be central
      real(dp) :: misfit = 0, loss = 0  !< at the solution
      logical :: on_kink = .false.
      real(dp) :: noise_level = 0  !< the norm of the function's numerical noise, if that matters
      logical, allocatable :: lost(:)  !< parameters that have run away, once that has been tested

      type(ending), private :: rival
      real(dp), allocatable, private :: first_sample(:)
      type(pole_finder), private :: poles
      type(kink_walk), allocatable, private :: walk
      type(noise_gauge), allocatable, private :: gauge
      type(newton_walk), allocatable, private :: newton
      type(runaway_test), private :: runaways
      type(axis_search), private :: search
      integer, private :: stage, verdict, attempt, revivals, walks, attempt_start
      integer, private :: gauges, next_gauge, returns = 0
      real(dp), private :: gauged_scatter  !< when the noise was last measured
      logical, private :: crossed_pole, takes_last_step, tried_curvature, on_curved_minimum
      logical, private :: renews_differences = .false., has_renewed_differences
   contains
      procedure :: begin, step, is_exploring, needs_sample, doubts_differences, &
         needs_wide_differences, wide_axes
   end type solver

contains

   !> Set out from the start, within the bounds.
   subroutine begin(self, settings, start, lower, upper)
      class(solver), intent(out) :: self
      type(solver_settings), intent(in) :: settings
      real(dp), intent(in) :: start(:), lower(:), upper(:)
      ! Several times what the slowest problem that is known to converge takes, by each method.
      integer, parameter :: default_cycles(0:3) = [3000, 3000, 50000, 50000]

      self%settings = settings
      if (settings%max_cycles == 0) self%settings%max_cycles = default_cycles(settings%method)
      self%start = start
      self%lower = lower
      self%upper = upper
      if (settings%runs_user_code()) then
         self%search%farthest = revival_range*merge(abs(start), 1.0_dp, start /= 0)
      end if
      call begin_attempt(self, bold, start)
   end subroutine begin

   subroutine begin_attempt(self, attempt, point)
      type(solver), intent(inout) :: self
      integer, intent(in) :: attempt
      real(dp), intent(in) :: point(:)

      self%attempt = attempt
      self%gauges = 0
      self%next_gauge = cycles_to_gauge
      self%noise_level = 0
      self%gauged_scatter = huge(1.0_dp)
      self%kept_promises = 0
      self%broken_promises = 0
      self%has_renewed_differences = .false.
      self%tried_curvature = .false.
      self%on_curved_minimum = .false.
      self%revivals = 0
      self%walks = 0
      self%avoids_poles = attempt == avoiding_poles
      self%on_kink = .false.
      self%crossed_pole = .false.
      self%watches_poles = self%settings%may_explore() .and. .not. self%settings%linear
      self%attempt_start = self%cycles
      self%precise = .not. self%settings%by_differences() .or. self%settings%refit_tolerance > 0
      self%largest_norms = spread(0.0_dp, 1, size(self%start))
      call linearise_at(self, point)
   end subroutine begin_attempt

   !> Whether the sweep must come with a sample of its residuals.
   pure logical function needs_sample(self)
      class(solver), intent(in) :: self
      needs_sample = self%watches_poles .or. self%stage == looking_back .or. may_gauge(self)
   end function needs_sample

   !> Whether the differences must forget the noise that they have seen.
   pure logical function doubts_differences(self)
      class(solver), intent(in) :: self
      doubts_differences = self%renews_differences
   end function doubts_differences

   !> Whether the differences must be taken along wide_axes.
   pure logical function needs_wide_differences(self)
      class(solver), intent(in) :: self
      needs_wide_differences = self%noise_level > 0
   end function needs_wide_differences

   !> The steps that stand above the function's noise.
   function wide_axes(self) result(axes)
      class(solver), intent(in) :: self
      real(dp), allocatable :: axes(:, :)
      axes = axes_above_noise(self%here, self%start, self%noise_level)
   end function wide_axes

   !> Whether the trial point is a mere probe, at which the model need not be defined.
   pure logical function is_exploring(self)
      class(solver), intent(in) :: self
      is_exploring = self%stage == searching .and. self%search%reviving .or. &
                     self%stage == seeking_pole .or. self%stage == looking_back .or. &
                     self%stage == gauging .or. self%stage == following_curvature .or. &
                     self%stage == testing_runaways .or. self%attempt == avoiding_poles .or. &
                     self%attempt == returning
   end function is_exploring

   !> Ask for the factor at a point, and forget what was learnt about steps.
   subroutine linearise_at(self, point)
      type(solver), intent(inout) :: self
      real(dp), intent(in) :: point(:)

      self%trial = point
      self%needs_factor = size(point) > 0
      self%stage = linearising
      call self%forget_steps()
   end subroutine linearise_at

   !> Take the sweep at the trial point, and choose the next, or a status.
   subroutine step(self, pass)
      class(solver), intent(inout) :: self
      type(sweep), intent(inout) :: pass

      self%renews_differences = .false.
      if (self%noise_level > 0 .and. pass%model_norm > 0) then
         ! Unlike rounding errors, which are allowed for in full, it meets the residuals at random.
         pass%value_noise = self%noise_level/pass%model_norm*(scatter(self%here)/(2*self%here%loss))
      end if
      select case (self%stage)
      case (linearising)
         call take_point(self, pass)
      case (trying)
         call act(self, self%judge(pass))
      case (searching)
         call continue_search(self, pass%loss)
      case (seeking_pole, looking_back)
         call continue_seeking(self, pass)
      case (walking)
         call continue_walk(self, pass)
      case (gauging)
         call continue_gauging(self, pass)
      case (following_curvature)
         call continue_curvature(self, pass)
      case (testing_runaways)
         call self%runaways%tell(self%here, pass, is_usable(pass))
         if (.not. tests_runaways(self)) call finish(self, self%verdict, self%takes_last_step)
      case default
         if (is_finite(pass%loss) .or. all(self%trial == self%here%values)) then
            self%misfit = pass%misfit
            self%loss = pass%loss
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
      self%moves = self%moves + 1
      if (first .and. allocated(self%here%sample)) self%first_sample = self%here%sample
      if (self%on_kink .or. self%on_curved_minimum) then
         call conclude(self, stalled)
         return
      else if (first .and. self%settings%may_explore()) then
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
      else if (self%strikes >= merge(2, 1, self%precise .and. .not. stops_early(self))) then
         call conclude(self, stalled)
      else if (self%cycles >= self%settings%max_cycles) then
         call finish(self, out_of_cycles)
      else if (self%cycles - self%attempt_start >= cycles_of_patience .and. may_restart(self)) then
         call conclude(self, out_of_cycles)
      else if (self%cycles - self%attempt_start >= cycles_of_a_crawl .and. &
               self%attempt == returning) then
         call finish(self, out_of_cycles)
      else if (self%cycles - self%attempt_start >= self%next_gauge) then
         self%next_gauge = 2*(self%cycles - self%attempt_start)
         if (.not. tries_gauge(self, running)) call begin_cycle(self)
      else
         call begin_cycle(self)
      end if
   end subroutine plan_cycle

   recursive subroutine begin_cycle(self)
      type(solver), intent(inout) :: self

      self%cycles = self%cycles + 1
      if (self%here%stride*self%rate < last_step*scatter(self%here)) self%precise = .true.
      call self%choose_scales(self%attempt == cautious, self%cycles == self%attempt_start + 1)
      if (self%settings%method == method_grid .and. .not. self%polishing) then
         call begin_search(self, .false., self%here%movable)
      else
         call act(self, self%propose(may_accelerate=.true.))
      end if
   end subroutine begin_cycle

   recursive subroutine act(self, action)
      type(solver), intent(inout) :: self
      integer, value :: action

      ! Where sweeps are dear, each try counts as a cycle. But a caller who allows few cycles and
      ! calls again would get nowhere if given back the start.
      if (self%settings%policy%counts_every_try .and. &
          (action == rejected .or. action == trial_ready .and. self%detours > 0)) then
         if (self%cycles >= self%settings%max_cycles .and. any(self%here%values /= self%start)) then
            call finish(self, out_of_cycles)
            return
         end if
         self%cycles = self%cycles + 1
      end if
      select case (action)
      case (trial_ready, factor_wanted)
         self%needs_factor = self%settings%has_cheap_derivatives() .or. action == factor_wanted
         self%stage = trying
      case (pole_suspected)
         call self%poles%begin(self%here%values, self%here%sample, self%detour%values, &
                               self%here%few_of(self%attempt == avoiding_poles .and. &
                                          self%detour%values /= self%here%values), &
                                             self%detour%sample)
         call probe(self, seeking_pole, self%poles%trial, needs_factor=.false.)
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

   pure logical function stops_early(self)
      type(solver), intent(in) :: self
      stops_early = self%settings%policy%stops_early
   end function stops_early

   logical function is_good_enough(self)
      type(solver), intent(in) :: self

      if (self%settled .or. self%here%gain <= self%settings%refit_tolerance*scatter(self%here)) then
         is_good_enough = .true.
      else if (self%noise_level > 0) then
         is_good_enough = self%here%gain <= quiet_step*min(self%noise_level, scatter(self%here))
      else if (stops_early(self)) then
         is_good_enough = is_negligible(self%here, last_step, 0.0_dp, 0.0_dp)
      else
         is_good_enough = is_negligible(self%here, negligible_step, max(self%rate, least_rate), &
                                        merge(steady_by_differences, steady, &
                                              self%settings%by_differences()))
      end if
   end function is_good_enough

   !> The slow methods cannot see the last digits in chi2. Once they are within a hundredth of a
   !> standard error, Gauss-Newton steps supply those.
   subroutine polish(self)
      type(solver), intent(inout) :: self

      if (.not. is_within(self%here, polishing_range)) then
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
      call probe(self, searching, self%search%trial, needs_factor=.false.)
   end subroutine begin_search

   subroutine probe(self, stage, point, needs_factor)
      type(solver), intent(inout) :: self
      integer, intent(in) :: stage
      real(dp), intent(in) :: point(:)
      logical, intent(in) :: needs_factor

      self%stage = stage
      self%trial = point
      self%needs_factor = needs_factor
   end subroutine probe

   !> The early attempts only note a pole, since the minimum may well lie beyond it.
   subroutine continue_seeking(self, pass)
      type(solver), intent(inout) :: self
      type(sweep), intent(in) :: pass

      call self%poles%tell(pass%sample)
      self%trial = self%poles%trial
      if (.not. self%poles%finished) return
      if (self%poles%found .and. self%attempt /= avoiding_poles) then
         self%crossed_pole = .true.
         self%watches_poles = .false.
      end if
      if (self%stage == looking_back) then
         call finish(self, self%verdict, self%takes_last_step)
      else
         call act(self, self%admit(self%crossed_pole .or. .not. self%poles%found))
      end if
   end subroutine continue_seeking

   !> After a poor fit of few data, look for a pole between each parameter and its start.
   logical function looks_back(self)
      type(solver), intent(inout) :: self
      real(dp), parameter :: poor = 0.03_dp, far = 0.3_dp  ! of the model, and of a parameter

      looks_back = self%watches_poles .and. self%attempt < avoiding_poles .and. &
                   allocated(self%here%sample) .and. .not. self%crossed_pole
      if (looks_back) looks_back = self%verdict /= converged .or. &
         .not. self%here%is_regular() .or. &
         self%here%loss > poor*self%here%model_norm .and. &
         self%here%factor%n_rows <= size(self%here%sample)
      if (.not. looks_back) return
      self%watches_poles = .false.
      associate (way => self%here%values - self%start, &
                 farthest => revival_range*merge(abs(self%start), 1.0_dp, self%start /= 0))
         call self%poles%begin(self%start, self%first_sample, &
                               self%start + max(-farthest, min(farthest, way)), &
                               self%here%few_of(abs(way) > far*abs(self%start)))
      end associate
      looks_back = .not. self%poles%finished
      if (looks_back) call probe(self, looking_back, self%poles%trial, needs_factor=.false.)
   end function looks_back

   !> Whether steps that are well above the noise have failed, as they do on a kink.
   logical function tries_walk(self)
      type(solver), intent(inout) :: self

      tries_walk = .not. (.not. self%settings%policy%explores .or. self%settings%linear .or. &
                          self%on_kink .or. self%on_curved_minimum .or. self%noise_level > 0 .or. &
                          self%polishing .or. is_exact(self%here, self%roughness)) .and. &
                   self%walks < most_walks .and. self%here%gain > least_kink*scatter(self%here)
      if (.not. tries_walk) return
      self%walks = self%walks + 1
      if (.not. allocated(self%walk)) allocate (self%walk)
      call self%walk%begin(self%here)
      tries_walk = .not. self%walk%finished
      if (tries_walk) call probe(self, walking, self%walk%trial, needs_factor=.true.)
   end function tries_walk

   subroutine continue_walk(self, pass)
      type(solver), intent(inout) :: self
      type(sweep), intent(in) :: pass
      real(dp), parameter :: progress = 1e-3_dp  ! in chi2/s^2: worth more ordinary steps

      call self%walk%tell(self%here, pass, is_usable(pass))
      self%trial = self%walk%trial
      if (.not. self%walk%finished) return
      self%on_kink = self%walk%on_kink
      if (self%on_kink .or. self%walk%fall > progress) then
         call linearise_at(self, self%walk%best)
      else
         self%walks = most_walks
         call conclude(self, self%verdict)
      end if
   end subroutine continue_walk

   pure logical function may_gauge(self)
      class(solver), intent(in) :: self
      may_gauge = self%settings%by_differences() .and. self%settings%may_explore()
   end function may_gauge

   !> Measure the function's noise, and then go on with the cycles or conclude for this reason.
   logical function tries_gauge(self, reason)
      type(solver), intent(inout) :: self
      integer, intent(in) :: reason

      tries_gauge = may_gauge(self) .and. self%gauges < most_gauges .and. &
                    scatter(self%here) < self%gauged_scatter/2
      if (.not. tries_gauge) return
      self%gauges = self%gauges + 1
      self%gauged_scatter = scatter(self%here)
      self%verdict = reason
      if (.not. allocated(self%gauge)) allocate (self%gauge)
      call self%gauge%begin(self%here, self%start)
      tries_gauge = .not. self%gauge%finished
      if (tries_gauge) call probe(self, gauging, self%gauge%trial, needs_factor=.false.)
   end function tries_gauge

   subroutine continue_gauging(self, pass)
      type(solver), intent(inout) :: self
      type(sweep), intent(in) :: pass

      call self%gauge%tell(self%here, pass%sample)
      self%trial = self%gauge%trial
      if (.not. self%gauge%finished) return
      if (self%gauge%level /= self%noise_level) then
         self%noise_level = self%gauge%level
         self%precise = .true.
         call linearise_at(self, self%here%values)
      else if (self%verdict == running) then
         call begin_cycle(self)
      else
         call conclude(self, self%verdict)
      end if
   end subroutine continue_gauging

   !> Whether the last steps have shown that the derivatives hold, so that no gauge is needed.
   pure logical function went_smoothly(self, reason)
      type(solver), intent(in) :: self
      integer, intent(in) :: reason

      went_smoothly = reason == converged .and. self%here%is_regular() .and. &
                      self%noise_level == 0 .and. self%kept_promises > 0 .and. &
                      self%broken_promises == 0
   end function went_smoothly

   !> Noise that the differences met on the way can make a sound fit look singular.
   logical function tries_fresh_differences(self) result(tries)
      type(solver), intent(inout) :: self

      tries = may_gauge(self) .and. .not. self%has_renewed_differences .and. &
              self%here%value_noise > eps .and. self%noise_level == 0 .and. &
              .not. self%here%is_regular()
      if (.not. tries) return
      self%has_renewed_differences = .true.
      self%renews_differences = .true.
      call linearise_at(self, self%here%values)
   end function tries_fresh_differences

   logical function tries_curvature(self) result(tries)
      type(solver), intent(inout) :: self

      tries = self%settings%policy%explores .and. .not. self%tried_curvature .and. &
              self%noise_level == 0 .and. self%here%is_precise
      if (.not. tries) return
      self%tried_curvature = .true.
      if (.not. allocated(self%newton)) allocate (self%newton)
      call self%newton%begin(self%here, self%start)
      tries = .not. self%newton%finished
      if (tries) call probe(self, following_curvature, self%newton%trial, needs_factor=.false.)
   end function tries_curvature

   subroutine continue_curvature(self, pass)
      type(solver), intent(inout) :: self
      type(sweep), intent(in) :: pass

      call self%newton%tell(self%here, pass%loss)
      self%trial = self%newton%trial
      if (.not. self%newton%finished) return
      self%on_curved_minimum = self%newton%found
      if (self%on_curved_minimum) then
         call linearise_at(self, self%newton%best)
      else
         call conclude(self, self%verdict)
      end if
   end subroutine continue_curvature

   !> Ask for the test's next sweep, or take its result.
   logical function tests_runaways(self)
      type(solver), intent(inout) :: self

      tests_runaways = .not. self%runaways%finished
      if (tests_runaways) then
         call probe(self, testing_runaways, self%runaways%trial, needs_factor=.true.)
      else
         call move_alloc(self%runaways%lost, self%lost)
      end if
   end function tests_runaways

   !> Find the parameters that have run away, and bring them back for another attempt.
   logical function pursues_runaways(self) result(pursues)
      type(solver), intent(inout) :: self
      logical :: strayed(size(self%start))

      pursues = .false.
      if (.not. self%settings%may_explore() .or. self%settings%linear) return
      if (self%verdict == converged .and. .not. allocated(self%lost)) then
         call self%runaways%begin(self%here)
         pursues = tests_runaways(self)
         if (pursues) return
      end if
      if (self%returns == most_returns .or. self%cycles >= self%settings%max_cycles) return
      strayed = .true.
      if (self%verdict == converged .and. self%here%is_regular()) strayed = self%lost
      if (any(strayed)) strayed = strayed .and. has_strayed(self%here, self%start)
      pursues = any(strayed)
      if (.not. pursues) return
      self%returns = self%returns + 1
      call try_again(self, returning, point_of_return(self%here, self%start, strayed, self%returns))
   end function pursues_runaways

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
         if (.not. improved) self%revivals = max(self%revivals, &
                                                 merge(1, most_revivals, self%cycles == 0))
         call linearise_at(self, self%search%best)
      else
         call polish(self)
      end if
   end subroutine continue_search

   !> The grid search asks for derivatives only now and then, to see whether it has converged.
   logical function grid_goes_on(self)
      type(solver), intent(in) :: self
      grid_goes_on = mod(self%cycles, grid_cycles_a_test) /= 0 .and. &
         self%cycles < self%settings%max_cycles
   end function grid_goes_on

   logical function may_restart(self)
      type(solver), intent(in) :: self
      may_restart = self%settings%may_explore() .and. &
         self%settings%method == method_marquardt .and. &
                    self%attempt == bold .and. self%cycles > 0
   end function may_restart

   logical function tries_revival(self)
      type(solver), intent(inout) :: self

      tries_revival = self%revivals < most_revivals .and. any(without_effect(self%here))
      if (.not. tries_revival) return
      self%revivals = self%revivals + 1
      call begin_search(self, .true., self%here%few_of(without_effect(self%here)))
   end function tries_revival

   !> No more steps from here. Before that is final, try better derivatives, then other values for
   !> parameters that have no effect, then a walk along a kink, then Newton's method, and then
   !> another attempt.
   recursive subroutine conclude(self, reason)
      type(solver), intent(inout) :: self
      integer, value :: reason
      logical :: doubtful

      if (.not. self%here%is_precise .and. reason /= out_of_cycles) then
         self%precise = .true.
         call linearise_at(self, self%here%values)
         return
      end if
      if (.not. went_smoothly(self, reason)) then
         if (tries_gauge(self, reason)) return
         if (tries_fresh_differences(self)) return
      end if
      if (self%settings%may_explore() .and. reason /= out_of_cycles .and. &
          .not. (self%on_kink .or. self%on_curved_minimum)) then
         if (tries_revival(self)) return
      end if
      self%verdict = reason
      if (reason /= converged .and. self%here%is_precise) then
         if (tries_walk(self)) return
      end if
      if (reason == stalled .and. stalls_at_a_minimum(self)) then
         if (.not. is_running_away(self%here, self%start, lost=.true.)) self%verdict = converged
      else if (reason /= converged) then
         if (tries_curvature(self)) return
      end if
      if (size(self%start) > 0 .and. all(self%here%norms == 0)) self%verdict = no_effect
      doubtful = self%verdict /= converged .or. .not. self%here%is_regular() .or. &
                 .not. (is_within(self%here, tenth_of_uncertainty) .or. &
                        self%here%gain <= noise_margin*self%here%noise .or. &
                        self%noise_level > 0 .or. &
                        self%on_kink)
      if (doubtful .and. may_restart(self) .and. self%cycles < self%settings%max_cycles) then
         call try_again(self, cautious, self%start)
      else
         call finish(self, self%verdict, take_last_step=reason == converged)
      end if
   end subroutine conclude

   pure logical function stalls_at_a_minimum(self)
      type(solver), intent(in) :: self

      if (self%noise_level > 0) then
         stalls_at_a_minimum = self%here%gain <= noisy_step*self%noise_level .or. &
                               is_within(self%here, tenth_of_uncertainty)
      else
         stalls_at_a_minimum = self%on_kink .or. self%on_curved_minimum .or. &
                               is_minimum(self%here, self%roughness)
      end if
   end function stalls_at_a_minimum

   subroutine try_again(self, attempt, point)
      type(solver), intent(inout) :: self
      integer, intent(in) :: attempt
      real(dp), intent(in) :: point(:)

      self%rival%at = self%here
      self%rival%verdict = self%verdict
      self%rival%crossed_pole = self%crossed_pole
      self%rival%on_kink = self%on_kink
      self%rival%noise_level = self%noise_level
      call move_alloc(self%lost, self%rival%lost)
      call begin_attempt(self, attempt, point)
   end subroutine try_again

   !> Keep the better attempt, and make another if one is due. The last sweep is at the solution.
   subroutine finish(self, verdict, take_last_step)
      type(solver), intent(inout) :: self
      integer, value :: verdict
      logical, intent(in), optional :: take_last_step
      real(dp) :: solution(size(self%start))
      logical :: stepping

      self%verdict = verdict
      stepping = .false.
      if (present(take_last_step)) stepping = take_last_step
      if (allocated(self%rival%at)) then
         if (is_better(self%rival, self%attempt, self%here, self%verdict, self%crossed_pole)) then
            call move_alloc(self%rival%at, self%here)
            self%verdict = self%rival%verdict
            self%crossed_pole = self%rival%crossed_pole
            self%on_kink = self%rival%on_kink
            self%noise_level = self%rival%noise_level
            call move_alloc(self%rival%lost, self%lost)
            self%watches_poles = .true.
            stepping = self%verdict == converged .and. is_good_enough(self)
         else
            deallocate (self%rival%at)
         end if
      end if
      self%takes_last_step = stepping
      if (self%cycles < self%settings%max_cycles) then
         if (looks_back(self)) return
      end if
      if (self%cycles < self%settings%max_cycles .and. self%attempt < avoiding_poles .and. &
          self%crossed_pole) then
         call try_again(self, avoiding_poles, self%start)
         return
      else if (self%cycles < self%settings%max_cycles .and. self%verdict == out_of_cycles) then
         self%attempt = resumed  ! it was only put aside
         self%watches_poles = .false.
         call linearise_at(self, self%here%values)
         return
      end if
      if (self%settings%may_explore() .and. (self%verdict == stalled .or. &
                                    self%verdict == out_of_cycles)) then
         if (is_running_away(self%here, self%start, &
                             lost=self%cycles < cycles_of_a_crawl)) self%verdict = runs_away
      end if
      if (pursues_runaways(self)) return
      if (stops_early(self)) then
         stepping = stepping .and. self%here%stride > last_step*scatter(self%here)
      end if
      solution = self%here%values
      if (stepping .and. self%settings%refit_tolerance == 0) then
         solution = self%here%reach(self%here%newton)
      end if
      self%misfit = self%here%misfit
      self%loss = self%here%loss
      if (all(solution == self%trial) .and. all(solution == self%here%values) .or. &
          self%settings%refit_tolerance > 0) self%status = self%verdict
      self%trial = solution
      self%needs_factor = .false.
      self%stage = finishing
   end subroutine finish

end module srrfit_solver
