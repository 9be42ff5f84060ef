!> One cycle of the solver: propose a step from the best point, judge it, and adapt the next.
module srrfit_stepper
   use srrfit_base, only: dp, infinity, is_finite, norm
   use srrfit_convergence, only: scatter, is_within, resolution, legacy_would_stop, &
                                 hundredth_of_uncertainty, resolution_margin
   use srrfit_settings, only: solver_settings, method_marquardt, method_gauss_newton, &
                              method_gradient
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep, gather_factor
   implicit none
   private
   public :: stepper, is_usable

   !> What follows from proposing or judging a step.
   integer, parameter, public :: trial_ready = 1, factor_wanted = 2, accepted = 3, rejected = 4, &
                                 stuck = 5, pole_suspected = 6

   ! The trust region follows More (1978): the shares of the predicted fall at which a step is
   ! taken,
   ! is poor and is good, and how far a step may pass the radius.
   real(dp), parameter :: taken_share = 1e-4_dp, poor_share = 0.25_dp, good_share = 0.75_dp
   real(dp), parameter :: radius_slack = 1.1_dp
   !> The radius shrinks by the first after a failure, and by the second if chi2 grew tenfold.
   real(dp), parameter :: shrink = 0.4_dp, sharp_shrink = 0.1_dp, disastrous_fall = -10
   integer, parameter :: most_rejections = 400  !< in a row: the radius has then underflowed
   real(dp), parameter :: progress = 0.9_dp  !< of the shortest step so far: a shorter one counts

   ! The rest were tuned on the NIST and CUTEst problems.
   real(dp), parameter :: bold_damping_floor = 4  !< in losses for a parameter's size
   real(dp), parameter :: cautious_radius = 0.1_dp  !< of the loss, for the first step
   !> Acceleration pays at a rate above the first, and is wild with a weight above the second.
   real(dp), parameter :: slow_rate = 0.02_dp, wild_weight = 20
   !> The least rates to assume after an accelerated step, and after better derivatives.
   real(dp), parameter :: accelerated_rate = 0.3_dp, unknown_rate = 0.1_dp
   integer, parameter :: rejections_of_noise = 3
   !> Detours: how high a step may climb, in its terms; how long the way back may be, in the step,
   !> after an undamped and a damped one; and how many of NLLSSRR's are followed, how far.
   real(dp), parameter :: highest_climb = 0.3_dp, longest_return = 4, damped_return = 0.5_dp
   integer, parameter :: most_detours = 10
   real(dp), parameter :: absurd_size = 5  !< times a parameter
   !> A parameter is lost when its effect falls by the first, to below the second of the loss.
   real(dp), parameter :: lost_effect = 1e-4_dp, unnoticed = 1e-3_dp
   integer, parameter :: rejections_to_save_it = 4
   !> A step may hide a pole if the model's slope changes by this, or its fall misses by this.
   real(dp), parameter :: suspect_steepening = 1.5_dp, suspect_miss = 0.05_dp
   !> Noise shows in a step below this part of Gauss-Newton's, as this many times its effect.
   real(dp), parameter :: short_step = 0.01_dp, excess = 4
   real(dp), parameter :: near = 3  !< in standard errors: where a model should be nearly linear
   real(dp), parameter :: broken = 0.1_dp  !< of the predicted fall: a miss that breaks the promise

   type :: stepper
      type(solver_settings) :: settings
      real(dp), allocatable :: start(:), lower(:), upper(:)
      real(dp), allocatable :: trial(:)  !< in the end, the solution
      type(local_model), allocatable :: here  !< the best point with a factor
      real(dp), allocatable :: largest_norms(:)
      real(dp) :: rate  !< the last step's length over the one before
      integer :: rejections  !< in a row
      integer :: strikes  !< cycles in a row in which the step, too small to judge, did not shrink
      integer :: detours  !< steps taken on from the proposed one
      logical :: polishing  !< the step is too small to show in chi2
      logical :: settled  !< by NLLSSRR's tests
      real(dp) :: roughness  !< the noise in the loss that failed steps from here have shown
      !> Of the steps within a few standard errors: how many changed chi2 as promised, and not.
      integer :: kept_promises = 0, broken_promises = 0
      logical :: watches_poles = .false., avoids_poles = .false.
      !> Robust weights stay those of here while a step is corrected: new ones would call the
      !> valley's wall an outlier. can_keep_weights is whether sweeps are able to do that.
      logical :: keeps_weights = .false., can_keep_weights = .false.
      integer :: moves = 0  !< counts the changes of here
      type(local_model), allocatable :: detour  !< the trial point with its factor

      real(dp), allocatable, private :: scales(:), last_newton(:), last_step(:)
      real(dp), private :: radius, damping, length, predicted, fraction, best_gain, best_stride
      real(dp), private :: fall
      logical, private :: undamped, accelerated, detour_failed
   contains
      procedure :: forget_steps, measure_progress, choose_scales, propose, judge, admit
   end type stepper

contains

   !> Begin again with no trust region and no history.
   subroutine forget_steps(self)
      class(stepper), intent(inout) :: self

      self%radius = infinity
      self%damping = 0
      self%fraction = 1
      self%rate = 1
      self%best_gain = infinity
      self%best_stride = infinity
      self%strikes = 0
      self%rejections = 0
      self%settled = .false.
      self%roughness = 0
      self%keeps_weights = .false.
      self%detour_failed = .false.
      if (allocated(self%last_newton)) deallocate (self%last_newton)
   end subroutine forget_steps

   !> See whether the step is still shrinking, and whether chi2 can still judge it.
   subroutine measure_progress(self)
      class(stepper), intent(inout) :: self

      self%polishing = self%here%predicted_fall(self%here%newton) < resolution(self%here)
      if (self%here%gain < progress*self%best_gain .or. &
          self%here%stride < progress*self%best_stride) then
         self%strikes = 0
      else if (self%polishing) then
         self%strikes = self%strikes + 1
      end if
      self%best_gain = min(self%best_gain, self%here%gain)
      self%best_stride = min(self%best_stride, self%here%stride)
   end subroutine measure_progress

   pure logical function trusts(self)
      class(stepper), intent(in) :: self
      trusts = self%settings%policy%trusts_gauss_newton
   end function trusts

   !> Whether the model and its derivatives were finite.
   logical function is_usable(pass)
      type(sweep), intent(in) :: pass

      is_usable = is_finite(pass%loss)
      if (is_usable .and. pass%gathers == gather_factor) is_usable = pass%factor%is_sound()
   end function is_usable

   !> Damping follows the columns' norms, so units do not matter. The floor keeps a parameter with
   !> little effect from being sent to many times its size.
   subroutine choose_scales(self, cautious, first_cycle)
      class(stepper), intent(inout) :: self
      logical, intent(in) :: cautious, first_cycle
      real(dp) :: sizes(size(self%start))

      sizes = max(abs(self%here%values), abs(self%start))
      if (self%here%factor%is_grouped()) then  ! a group answers for its own share of the loss
         associate (group => self%here%factor%grouped%group)
            where (group /= 0) sizes = sizes*sqrt(real(maxval(group), dp))
         end associate
      end if
      self%largest_norms = max(self%largest_norms, self%here%norms)
      self%scales = self%largest_norms
      if (cautious) self%scales = self%here%norms
      where (sizes > 0) self%scales = max(self%scales, &
                                          merge(1.0_dp, bold_damping_floor, &
                                                cautious)*self%here%loss/sizes)
      where (.not. (self%scales > 0 .and. is_finite(self%scales))) self%scales = 1
      if (cautious .and. first_cycle) self%radius = cautious_radius*self%here%loss
   end subroutine choose_scales

   !> Put the method's next step in trial, or find that there is none.
   integer function propose(self, may_accelerate) result(action)
      class(stepper), intent(inout) :: self
      logical, intent(in) :: may_accelerate
      real(dp) :: move(size(self%start))

      move = self%here%newton
      self%undamped = .true.
      if (.not. self%polishing) then
         if (self%settings%method == method_marquardt) then
            self%undamped = norm(self%scales*move) <= radius_slack*self%radius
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
      if (.not. self%undamped .and. &
          .not. self%predicted > resolution(self%here)/resolution_margin) then
         action = stuck
         return
      end if
      self%accelerated = may_accelerate .and. self%undamped .and. allocated(self%last_newton)
      if (self%accelerated) call accelerate(self, move)
      self%detours = 0
      action = try(self, self%here%reach(move))
   end function propose

   !> Large residuals and robust weights make Gauss-Newton converge only linearly. Near the
   !> solution, two successive steps show where the sequence is heading: Anderson acceleration.
   subroutine accelerate(self, move)
      class(stepper), intent(inout) :: self
      real(dp), intent(inout) :: move(:)
      real(dp) :: turn(size(move)), weight

      self%accelerated = self%rate > slow_rate .and. self%here%gain < scatter(self%here)
      if (.not. self%accelerated) return
      turn = self%here%factor%times(move - self%last_newton)
      weight = dot_product(turn/norm(turn), self%here%factor%times(move))/norm(turn)
      self%accelerated = abs(weight) < wild_weight
      if (self%accelerated) move = move - weight*(self%last_step + move - self%last_newton)
   end subroutine accelerate

   integer function try(self, point) result(action)
      class(stepper), intent(inout) :: self
      real(dp), intent(in) :: point(:)

      self%trial = point
      action = trial_ready
      if (.not. all(is_finite(point))) action = reject(self, -infinity)
   end function try

   !> What follows from the sweep at the trial point.
   integer function judge(self, pass) result(action)
      class(stepper), intent(inout) :: self
      type(sweep), intent(inout) :: pass
      real(dp) :: fall
      logical :: lower, far

      if (self%keeps_weights) then
         action = correct_with_kept_weights(self, pass)
         return
      else if (.not. is_usable(pass)) then
         action = reject(self, -infinity)
         return
      end if
      fall = 1 - (pass%loss/self%here%loss)**2
      ! A long Gauss-Newton step that gains little of what it promised has not worked.
      far = self%undamped .and. self%here%gain > scatter(self%here) .and. &
            (self%settings%may_explore() .or. self%can_keep_weights .and. follows_legacy(self))
      lower = fall > merge(poor_share, taken_share, far)*self%predicted
      if (self%polishing) lower = fall > -resolution_margin*resolution(self%here)
      if (trusts(self) .and. self%undamped .and. .not. (self%accelerated .or. far)) then
         ! NLLSSRR takes every step. Its callers' derivatives are inexact, so the point to which
         ! it converges can lie slightly above the minimum.
         lower = lower .or. -fall < (scatter(self%here)/self%here%loss)**2
      end if
      call note_promise(self, fall)
      if (.not. lower) call note_roughness(self, pass%loss)
      if (.not. lower .and. is_noise(self)) then
         action = stuck
      else if (.not. (lower .or. may_detour(self, fall))) then
         action = reject(self, fall)
      else if (.not. lower .and. self%can_keep_weights) then
         self%keeps_weights = .true.
         action = factor_wanted
      else if (pass%gathers /= gather_factor) then
         action = factor_wanted
      else
         if (.not. allocated(self%detour)) allocate (self%detour)
         call self%detour%linearise(pass, self%trial, self%lower, self%upper)
         if (loses_a_parameter(self)) then
            action = reject(self, -infinity)
         else if (.not. lower) then
            action = take_detour(self, fall)
         else
            self%fall = fall
            action = pole_suspected
            if (.not. may_hide_a_pole(self)) action = self%admit(.true.)
         end if
      end if
   end function judge

   !> Accept the step that was judged good, or refuse it after all.
   integer function admit(self, allowed) result(action)
      class(stepper), intent(inout) :: self
      logical, intent(in) :: allowed

      action = accepted
      if (allowed) call accept(self, self%fall)
      if (.not. allowed) action = reject(self, 0.0_dp)
   end function admit

   !> A long step, along which the model's slope changed or its promise was not kept.
   logical function may_hide_a_pole(self)
      class(stepper), intent(in) :: self
      real(dp) :: steepening

      may_hide_a_pole = self%watches_poles .and. allocated(self%here%sample) .and. &
                        .not. self%polishing
      if (self%avoids_poles .or. .not. may_hide_a_pole) return
      may_hide_a_pole = self%here%gain > scatter(self%here)
      if (.not. may_hide_a_pole) return
      associate (step => self%trial - self%here%values)
         steepening = norm(self%detour%factor%times(step))/norm(self%here%factor%times(step))
      end associate
      may_hide_a_pole = max(steepening, 1/steepening) > suspect_steepening .or. &
                        abs(self%fall - self%predicted) > suspect_miss*self%predicted
   end function may_hide_a_pole

   subroutine note_promise(self, fall)
      class(stepper), intent(inout) :: self
      real(dp), intent(in) :: fall

      if (self%polishing .or. self%here%gain > near*scatter(self%here)) return
      if (abs(fall - self%predicted) > broken*self%predicted) then
         self%broken_promises = self%broken_promises + 1
      else
         self%kept_promises = self%kept_promises + 1
      end if
   end subroutine note_promise

   !> A loss that stands still, or moves by more than the model should, is rounded or noisy.
   subroutine note_roughness(self, loss)
      class(stepper), intent(inout) :: self
      real(dp), intent(in) :: loss
      real(dp) :: change

      change = norm(self%here%factor%times(self%trial - self%here%values))
      if (loss == self%here%loss) self%roughness = max(self%roughness, change)
      if (change < short_step*self%here%gain .and. loss - self%here%loss > excess*change) then
         self%roughness = max(self%roughness, loss - self%here%loss)
      end if
   end subroutine note_roughness

   !> The sweep has the weights of here, with which chi2 lies above the loss and rises as fast.
   integer function correct_with_kept_weights(self, pass) result(action)
      class(stepper), intent(inout) :: self
      type(sweep), intent(inout) :: pass
      real(dp) :: fall

      self%keeps_weights = .false.
      fall = (self%here%misfit/self%here%loss)**2 - (pass%misfit/self%here%loss)**2
      if (.not. (is_usable(pass) .and. fall < 1)) then
         action = reject(self, -infinity)
         return
      end if
      pass%loss = self%here%loss*sqrt(1 - fall)
      if (.not. allocated(self%detour)) allocate (self%detour)
      call self%detour%linearise(pass, self%trial, self%lower, self%upper)
      action = take_detour(self, fall)
   end function correct_with_kept_weights

   !> Whether chi2 rose from numerical noise, the step being far below the uncertainties.
   logical function is_noise(self)
      class(stepper), intent(in) :: self

      is_noise = self%polishing .and. .not. self%accelerated
      if (.not. is_within(self%here, hundredth_of_uncertainty) .or. self%accelerated) return
      is_noise = is_noise .or. self%rejections >= rejections_of_noise .or. &
         .not. self%here%is_precise
   end function is_noise

   !> A step along a curved valley climbs its wall. A second step from there comes back down,
   !> further on than any single step could go.
   logical function may_detour(self, fall)
      class(stepper), intent(in) :: self
      real(dp), intent(in) :: fall

      may_detour = self%settings%method == method_marquardt .and. self%rejections == 0 .and. &
                   .not. (self%polishing .or. self%accelerated)
      if (follows_legacy(self)) then
         may_detour = may_detour .and. self%detours < most_detours
         return
      end if
      may_detour = may_detour .and. self%detours == 0
      ! It is a matter of curvature only if no sign has changed, and the climb is small beside the
      ! terms of the model.
      if (may_detour) may_detour = all(self%trial*self%here%values >= 0)
      if (may_detour) may_detour = sqrt(1 - fall)*self%here%loss < &
         highest_climb*norm(self%here%norms*(self%trial - self%here%values))
   end function may_detour

   !> NLLSSRR goes on from any step, and often recovers. Its path is followed for a few steps,
   !> until that has failed once.
   logical function follows_legacy(self)
      class(stepper), intent(in) :: self
      follows_legacy = trusts(self) .and. self%undamped .and. .not. self%detour_failed
   end function follows_legacy

   integer function take_detour(self, fall) result(action)
      class(stepper), intent(inout) :: self
      real(dp), intent(in) :: fall
      real(dp) :: move(size(self%start)), damping, expected

      move = self%detour%newton
      damping = self%damping
      if (follows_legacy(self)) then  ! but not to values that the caller may find absurd
         if (.not. self%detour%is_regular() .or. any(abs(self%trial + move - self%here%values) > &
             max(2*abs(self%here%newton), absurd_size*abs(self%here%values)))) then
            action = reject(self, fall)
            return
         end if
      else if (norm(self%scales*move) > merge(longest_return, damped_return, &
                                              self%undamped)*self%length) then
         call self%detour%marquardt_step(self%scales, damped_return*self%length, damping, move)
      end if
      expected = 1 - (1 - fall)*(1 - self%detour%predicted_fall(move))
      if (expected > poor_share*self%predicted .or. follows_legacy(self)) then
         self%detours = self%detours + 1
         action = try(self, self%detour%reach(move))
      else
         action = reject(self, fall)
      end if
   end function take_detour

   !> Whether the step has all but ended the effect of a parameter, which could never come back.
   logical function loses_a_parameter(self)
      class(stepper), intent(in) :: self
      real(dp) :: kept(size(self%start))

      loses_a_parameter = .false.
      if (trusts(self) .and. self%detours == 0 .or. self%rejections > rejections_to_save_it) return
      kept = self%detour%norms*max(abs(self%detour%values), abs(self%here%values))
      loses_a_parameter = any(self%detour%norms < lost_effect*self%here%norms .and. &
                              kept < unnoticed*self%detour%loss .and. &
                              kept < lost_effect*self%here%norms*abs(self%here%values))
   end function loses_a_parameter

   subroutine accept(self, fall)
      class(stepper), intent(inout) :: self
      real(dp), intent(in) :: fall
      type(local_model), allocatable :: previous
      real(dp) :: last_rate

      if (.not. (self%polishing .or. trusts(self) .and. self%undamped)) then
         if (fall < poor_share*self%predicted) then
            self%radius = self%length/2
         else if (self%undamped .or. fall > good_share*self%predicted) then
            self%radius = merge(max(self%radius, 2*self%length), 2*self%length, self%undamped)
         end if
      end if
      self%fraction = min(1.0_dp, 2*self%fraction)
      self%rejections = 0
      self%roughness = 0
      self%moves = self%moves + 1
      call move_alloc(self%here, previous)
      call move_alloc(self%detour, self%here)
      last_rate = self%rate
      self%rate = 1
      if (allocated(self%last_newton)) deallocate (self%last_newton)
      if (self%here%is_precise .neqv. previous%is_precise) then  ! the steps so far had another goal
         self%best_gain = infinity
         self%best_stride = infinity
         self%rate = max(last_rate, unknown_rate)
      else if (self%undamped .and. self%detours == 0) then
         self%rate = min(1.0_dp, self%here%gain/previous%gain)
         if (self%accelerated) self%rate = max(self%rate, accelerated_rate)
         self%last_newton = previous%newton
         self%last_step = self%here%values - previous%values
         self%settled = self%settings%policy%stops_early .and. &
            legacy_would_stop(previous, self%here)
      end if
      call move_alloc(previous, self%detour)
   end subroutine accept

   integer function reject(self, fall) result(action)
      class(stepper), intent(inout) :: self
      real(dp), intent(in) :: fall
      real(dp) :: cut

      action = rejected
      self%detour_failed = self%detour_failed .or. self%detours > 0
      if (self%accelerated) return  ! the plain step has not had its turn
      cut = merge(sharp_shrink, shrink, fall < disastrous_fall)
      self%radius = cut*min(self%radius, self%length, huge(cut))
      if (self%undamped) then  ! a Gauss-Newton step that failed says little about how far to go
         self%radius = min(self%radius, max(norm(self%scales*self%here%values), self%here%loss))
      end if
      self%fraction = cut*self%fraction
      self%rejections = self%rejections + 1
      if (self%polishing .or. self%rejections > most_rejections) action = stuck
   end function reject

end module srrfit_stepper
