!> Rounding a fit, as a task. The paper's rule goes first. If its result is over the budget, SRR is
!> done again with every step checked. A linear fit is rounded on its factor and asks for no sweep.
module srrfit_rounding
   use srrfit_base, only: dp, i8, infinity, indices_of, is_finite
   use srrfit_budget, only: budget, promised_budget, tolerated_budget, rise_per_parameter
   use srrfit_decimal, only: round_at
   use srrfit_distributions, only: chi2_tail
   use srrfit_factor, only: triangular_factor
   use srrfit_memory, only: triangles_to_round
   use srrfit_minimiser, only: minimiser, no_parameters
   use srrfit_robust, only: weighting, robust_none
   use srrfit_settings, only: from_factor
   use srrfit_solution, only: solution, is_solved, role_redundant
   use srrfit_srr, only: rounder
   use srrfit_status, only: spoilt_remark, running, converged, bad_start
   implicit none
   private
   public :: rounding_task

   character(len=*), parameter, public :: rounding_names(0:3) = &
      [character(len=11) :: "srr", "sensitivity", "uncertainty", "shortest"]
   integer, parameter, public :: round_srr = 0, round_sensitivity = 1, round_uncertainty = 2, &
                                 round_shortest = 3

   integer, parameter :: measuring = 1, shortening = 2, by_the_rule = 3, guarded = 4, tidying = 5, &
                         ending = 6
   !> Of the budget, for a parameter whose value should not matter at all.
   real(dp), parameter :: idle_share = 0.01_dp
   !> An exact fit's budget, in noise floors for each parameter: Student's t can be 13.
   real(dp), parameter :: exact_room = 32
   !> In standard errors: a refit must be well within the digit that is rounded at, and if it is
   !> checked, use next to none of its share of the budget, or of the root of a tolerance.
   real(dp), parameter :: part_of_a_digit = 0.2_dp, careful_refit = 1e-3_dp, part_of_a_share = &
      0.03_dp

   !> Set the minimiser's problem as for the fit, and call start_rounding. In the end, result has
   !> the rounded values with their chi2, DSE and p-value.
   type, extends(minimiser) :: rounding_task
      integer :: method = round_srr
      real(dp) :: tolerance = -1  !< the DSE's allowed growth, if not negative
      type(rounder) :: rounder

      logical :: linear = .false.  !< with no bounds, ties or robust weights: the factor is exact
      real(dp) :: misfit = 0, loss = 0
      type(budget) :: budget
      type(solution) :: fit  !< unrounded, but for its redundant parameters

      type(budget), private :: enforced  !< without limit for the rules that only warn
      type(rounder), private :: before  !< the step that is being checked
      integer, allocatable, private :: idle(:)  !< parameters with no column to be rounded on
      integer, private :: phase = by_the_rule, extra_digits = 0
      real(dp), allocatable, private :: refused(:)
   contains
      procedure :: start_rounding, answer, round_by_the_rule, adopt_fit, refit, take_refit, &
         publish, rounded_count
   end type rounding_task

contains

   !> Begin to round this fit.
   subroutine start_rounding(self, fit, linear_factor)
      class(rounding_task), intent(inout) :: self
      type(solution), intent(in) :: fit
      type(triangular_factor), intent(in) :: linear_factor  !< empty unless the model is linear

      if (.not. allocated(self%parts)) allocate (self%parts(0))
      self%sparse = self%sparse .or. fit%factor%is_grouped()
      if (.not. self%finds_room(triangles_to_round, minimises=.true.)) return
      self%linear_factor = linear_factor
      call choose_supply(self, fit)
      self%fit%values = fit%values
      self%fit%dof = fit%dof
      self%fit%chi2 = fit%chi2
      self%fit%dse = fit%dse
      self%fit%p_value = fit%p_value
      self%fit%roles = fit%roles
      self%fit%factor = fit%factor
      self%fit%uncertainty = fit%uncertainty
      self%fit%sensitivity = fit%sensitivity
      self%rounder%absolute_sigma = self%errors%absolute_sigma
      self%rounder%n_priors = self%constraints%n_priors()
      self%rounder%lower = self%constraints%lower
      self%rounder%upper = self%constraints%upper
      ! A caller who asks for NLLSSRR's order gets its digits, however the zeros lie.
      self%rounder%one_at_a_time = self%rounder%rule%last_first .or. &
         self%finds_zeros .and. self%rounder%rule%drop_insignificant
      call self%adopt_fit()
      call self%rounder%find_noise_floor()
      call set_budget(self, fit)
      self%status = converged
      self%tentative = .true.
      self%done = .false.
      self%idle = indices_of(fit%roles == role_redundant .and. tidies(self))
      self%settings%refit_tolerance = careful_tolerance(self)
      if (self%robust%scheme /= robust_none .and. self%settings%policy%explores) then
         self%phase = measuring
         call self%minimise(fit%values, no_parameters)
      else
         call shorten_idle(self, shortening)
      end if
   end subroutine start_rounding

   !> A linear fit's factor says all about it, unless robust weights are renewed or the search for
   !> the shortest can check its finds on the data. Without the data, robust weights stay as they
   !> are.
   subroutine choose_supply(self, fit)
      type(rounding_task), intent(inout) :: self
      type(solution), intent(in) :: fit

      self%robust%scale = fit%robust_scale
      self%constraints%prior_unit = fit%prior_unit
      if (.not. self%has_rows()) self%robust = weighting()
      if (.not. self%linear_factor%is_begun() .or. self%robust%scheme /= robust_none) return
      self%linear = .not. self%constraints%are_binding()
      if (self%method /= round_shortest) self%settings%supply = from_factor
   end subroutine choose_supply

   subroutine set_budget(self, fit)
      type(rounding_task), intent(inout) :: self
      type(solution), intent(in) :: fit
      real(dp) :: misfit, scale, m

      m = size(self%rounder%free)
      misfit = fit%factor%total()
      if (fit%chi2 >= tiny(m) .and. is_finite(fit%chi2)) misfit = sqrt(fit%chi2)
      scale = self%errors%scale(misfit, max(fit%dof, 1_i8))
      ! The sensitivity is defined by the DSE alone, however many the data.
      self%budget = promised_budget(misfit, scale, fit%dof, &
                                    merge(infinity, rise_per_parameter*m, &
                                          self%method == round_sensitivity))
      if (self%tolerance >= 0) self%budget = tolerated_budget(misfit, self%tolerance)
      self%budget%room = max(self%budget%room, exact_room*m*self%rounder%noise_floor)
      self%enforced = budget()
      if (tidies(self) .or. self%tolerance >= 0) self%enforced = self%budget
      ! With a tolerance, the search for the shortest sets its own bar.
      if (self%method == round_shortest .and. self%tolerance >= 0) self%enforced = budget()
   end subroutine set_budget

   !> Whether this is the project's own SRR, and not a rule that is kept as it was published.
   pure logical function tidies(self)
      type(rounding_task), intent(in) :: self
      tidies = (self%method == round_srr .or. self%method == round_shortest) .and. &
               .not. self%rounder%rule%drop_insignificant
   end function tidies

   !> End at the point, with a warning if a rule that is not held to the budget has passed it.
   subroutine publish(self)
      class(rounding_task), intent(inout) :: self

      self%done = .true.
      if (allocated(self%remarks)) deallocate (self%remarks)
      associate (before => self%fit, after => self%result)
         after%values = self%point
         after%chi2 = self%misfit**2
         if (before%dof > 0) after%dse = self%misfit/sqrt(real(before%dof, dp))
         if (is_finite(before%p_value)) after%p_value = chi2_tail(after%chi2, before%dof)
         if (tidies(self) .or. self%tolerance >= 0) return
         if (self%budget%covers(self%misfit, self%loss, 1.0_dp)) return
         if (before%dof > 0) call self%add_remark(spoilt_remark("the DSE", before%dse, after%dse))
         if (before%dof == 0) call self%add_remark(spoilt_remark("chi2", before%chi2, after%chi2))
      end associate
   end subroutine publish

   pure real(dp) function careful_tolerance(self)
      type(rounding_task), intent(in) :: self

      careful_tolerance = careful_refit
      if (self%tolerance > 0) careful_tolerance = min(careful_refit, &
                                                      part_of_a_share*sqrt(self%tolerance))
   end function careful_tolerance

   !> How many parameters have their digits so far.
   pure integer function rounded_count(self)
      class(rounding_task), intent(in) :: self
      rounded_count = count(is_solved(self%fit%roles)) - size(self%rounder%free)
   end function rounded_count

   !> Put the rounder back at the unrounded fit.
   subroutine adopt_fit(self)
      class(rounding_task), intent(inout) :: self
      call self%rounder%adopt(self%fit%factor, indices_of(is_solved(self%fit%roles)), &
                              self%fit%values)
   end subroutine adopt_fit

   !> Take the sweep that was asked for.
   subroutine answer(self)
      class(rounding_task), intent(inout) :: self

      call self%advance_solver()
      if (self%solver%status == running) return
      select case (self%phase)
      case (measuring)
         self%budget%loss = self%solver%loss
         if (is_finite(self%enforced%room)) self%enforced = self%budget
         call shorten_idle(self, shortening)
      case (shortening, tidying)
         call take_shortened(self)
      case (by_the_rule)
         call take_ruled(self)
      case (guarded)
         call take_guarded(self)
      case default
         self%misfit = self%solver%misfit
         self%loss = self%solver%loss
         call self%publish()
      end select
   end subroutine answer

   !> Give each idle parameter the fewest digits that chi2 does not notice: those that the fit left
   !> redundant before the others, and those that rounding made so after them.
   recursive subroutine shorten_idle(self, phase)
      type(rounding_task), intent(inout) :: self
      integer, value :: phase
      real(dp) :: values(size(self%rounder%origin))
      integer :: j, k

      self%phase = phase
      values = self%rounder%origin
      do while (size(self%idle) > 0 .and. .not. self%linear)
         do k = 1, idle_at_once(self)
            j = self%idle(k)
            values(j) = round_at(values(j), abs(values(j)), 1 + self%extra_digits, &
               self%rounder%lower(j), self%rounder%upper(j))
         end do
         if (any(values /= self%rounder%origin)) then
            call self%minimise(values, self%rounder%free)
            return
         end if
         call next_idle(self)
      end do
      if (phase == shortening) then
         call self%round_by_the_rule()
      else if (self%linear) then
         self%point = values
         call self%publish()
      else if (any(self%point /= values .and. self%constraints%free())) then
         call end_at(self, values)  ! the last sweep must be at the result
      else
         call self%publish()
      end if
   end subroutine shorten_idle

   !> Among many groups, a refit for each would cost the square of their number.
   pure integer function idle_at_once(self)
      type(rounding_task), intent(in) :: self
      idle_at_once = merge(size(self%idle), 1, self%fit%factor%is_grouped())
   end function idle_at_once

   subroutine next_idle(self)
      type(rounding_task), intent(inout) :: self

      self%idle = self%idle(idle_at_once(self) + 1:)
      self%extra_digits = 0
   end subroutine next_idle

   subroutine take_shortened(self)
      type(rounding_task), intent(inout) :: self
      type(budget) :: so_far
      logical :: harmless

      so_far = self%budget
      if (self%phase == tidying) so_far = budget(self%misfit, self%loss, self%budget%room)
      harmless = refit_is_within(self, so_far, idle_share) .and. &
                 refit_is_within(self, self%enforced, 1.0_dp)
      if (harmless) harmless = size(self%solver%here%resolved%kept) == size(self%free)
      if (harmless) then
         call self%take_refit()
         call next_idle(self)
         if (self%phase == shortening) then
            self%fit%values = self%point
            self%fit%factor = self%rounder%factor
         end if
      else
         self%extra_digits = self%extra_digits + 1
      end if
      call shorten_idle(self, self%phase)
   end subroutine take_shortened

   logical function refit_is_within(self, limit, share)
      type(rounding_task), intent(in) :: self
      type(budget), intent(in) :: limit
      real(dp), intent(in) :: share

      refit_is_within = self%solver%status /= bad_start
      if (refit_is_within) refit_is_within = limit%covers(self%solver%misfit, self%solver%loss, &
                                                          share)
   end function refit_is_within

   !> Round the fit from its beginning, by the rule as it stands.
   recursive subroutine round_by_the_rule(self)
      class(rounding_task), intent(inout) :: self

      if (size(self%rounder%free) < count(is_solved(self%fit%roles))) call self%adopt_fit()
      self%phase = by_the_rule
      self%done = .false.
      self%idle = no_parameters
      self%settings%refit_tolerance = part_of_a_digit*0.1_dp**self%rounder%rule%digit
      if (self%method == round_sensitivity) call round_each_alone(self, self%fit%sensitivity)
      if (self%method == round_uncertainty) call round_each_alone(self, self%fit%uncertainty)
      call round_next(self)
   end subroutine round_by_the_rule

   subroutine round_each_alone(self, widths)
      type(rounding_task), intent(inout) :: self
      real(dp), intent(in) :: widths(:)
      real(dp) :: least(size(self%rounder%free)), values(size(least)), width
      integer :: column, j

      least = 2*self%rounder%noise_floor*self%rounder%spreads()
      do column = size(least), 1, -1
         j = self%rounder%free(column)
         width = max(least(column), merge(widths(j), 0.0_dp, is_finite(widths(j))))
         values(column) = self%rounder%rounded(j, self%fit%values(j), width, self%extra_digits)
      end do
      call self%rounder%hold([(column, column=1, size(least))], values)
   end subroutine round_each_alone

   !> One step of SRR; for a linear fit, all of them.
   recursive subroutine round_next(self)
      type(rounding_task), intent(inout) :: self
      integer, allocatable :: columns(:)
      real(dp), allocatable :: values(:)

      do while (size(self%rounder%free) > 0)
         if (self%phase == guarded) then
            call hold_within_share(self)
         else
            columns = self%rounder%next_to_round()
            call self%rounder%propose(columns, 0, values)
            call self%rounder%hold(columns, values)
         end if
         if (.not. self%linear) exit
      end do
      if (self%linear) then
         self%misfit = self%rounder%factor%rest()
         self%loss = self%misfit
         call conclude(self)
      else
         call self%refit()
      end if
   end subroutine round_next

   !> Hold the next parameter at the first decimal that the factor expects to be within its share.
   subroutine hold_within_share(self)
      type(rounding_task), intent(inout) :: self
      real(dp) :: best(size(self%rounder%origin))
      real(dp), allocatable :: values(:)
      integer, allocatable :: columns(:)
      logical :: is_new

      ! On a kink the factor's own step leads away from the minimum.
      if (.not. self%linear) call self%rounder%stand_still()
      if (.not. self%linear) self%before = self%rounder
      columns = self%rounder%next_to_round()
      best = self%rounder%values()
      do
         call self%rounder%propose(columns, self%extra_digits, values)
         if (all(values == best(self%rounder%free(columns)))) exit
         is_new = .not. allocated(self%refused)
         if (.not. is_new) is_new = any(values /= self%refused)
         if (is_new) then
            if (self%enforced%covers(self%rounder%misfit_with(columns, values), 0.0_dp, &
                share_with(self, size(self%rounder%free) - size(columns)))) then
              exit
            end if
         end if
         self%extra_digits = self%extra_digits + 1
      end do
      self%refused = values
      call self%rounder%hold(columns, values)
      if (self%linear) call forget_refusals(self)
   end subroutine hold_within_share

   subroutine forget_refusals(self)
      type(rounding_task), intent(inout) :: self

      self%extra_digits = 0
      if (allocated(self%refused)) deallocate (self%refused)
   end subroutine forget_refusals

   !> The part of the budget that may be gone while this many parameters are still free.
   pure real(dp) function share_with(self, n_free)
      type(rounding_task), intent(in) :: self
      integer, intent(in) :: n_free
      share_with = 1 - real(n_free, dp)/max(1, count(is_solved(self%fit%roles)))
   end function share_with

   !> Fit the parameters that are still free, starting from eq. 6.
   subroutine refit(self)
      class(rounding_task), intent(inout) :: self
      call self%minimise(self%rounder%values(), self%rounder%free)
   end subroutine refit

   subroutine take_ruled(self)
      type(rounding_task), intent(inout) :: self

      if (self%solver%status /= bad_start) then
         if (.not. self%settings%policy%explores .and. self%solver%status /= converged) then
            self%status = self%solver%status
         end if
         call go_on(self)
      else if (.not. self%settings%policy%explores) then
         self%status = bad_start
         self%done = .true.
      else if (self%method == round_srr .or. self%method == round_shortest) then
         call begin_guarded(self)
      else if (any(self%point /= self%fit%values .and. is_solved(self%fit%roles))) then
         self%extra_digits = self%extra_digits + 1
         call self%round_by_the_rule()
      else
         call end_at(self, self%fit%values)
      end if
   end subroutine take_ruled

   subroutine take_guarded(self)
      type(rounding_task), intent(inout) :: self

      if (refit_is_within(self, self%enforced, share_with(self, size(self%free)))) then
         call forget_refusals(self)
         call go_on(self)
      else if (all(self%rounder%origin == self%before%origin)) then  ! there is no further digit
         call end_at(self, self%fit%values)
      else
         self%rounder = self%before
         call round_next(self)
      end if
   end subroutine take_guarded

   subroutine go_on(self)
      type(rounding_task), intent(inout) :: self

      call self%take_refit()
      if (size(self%free) > 0) then
         call round_next(self)
      else
         call conclude(self)
      end if
   end subroutine go_on

   recursive subroutine conclude(self)
      type(rounding_task), intent(inout) :: self

      if (self%enforced%covers(self%misfit, self%loss, 1.0_dp) .or. self%phase == guarded) then
         call shorten_idle(self, tidying)
      else
         call begin_guarded(self)
      end if
   end subroutine conclude

   recursive subroutine begin_guarded(self)
      type(rounding_task), intent(inout) :: self

      call self%adopt_fit()
      call forget_refusals(self)
      self%phase = guarded
      self%idle = no_parameters
      self%before = self%rounder
      self%settings%refit_tolerance = careful_tolerance(self)
      call round_next(self)
   end subroutine begin_guarded

   subroutine end_at(self, values)
      type(rounding_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%phase = ending
      call self%minimise(values, no_parameters)
   end subroutine end_at

   !> Go on from the new factor, without any parameter that has met a bound or lost its effect.
   subroutine take_refit(self)
      class(rounding_task), intent(inout) :: self
      logical :: lost(size(self%free))

      self%misfit = self%solver%misfit
      self%loss = self%solver%loss
      associate (here => self%solver%here)
         lost = here%values > here%lower .and. here%values < here%upper .and. tidies(self)
         lost(here%movable(here%resolved%kept)) = .false.
         self%idle = [self%idle, pack(self%free, lost)]
         call self%rounder%adopt(here%resolved%factor, &
                                 self%free(here%movable(here%resolved%kept)), self%point)
      end associate
   end subroutine take_refit

end module srrfit_rounding
