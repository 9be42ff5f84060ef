!> A whole fit, from its checks to its statistics: linear or not, with constraints, robust weights
!> and any starts that were left out. Python and Fortran callers both come here.
module srrfit_fit
   use srrfit_base, only: dp, i8, eps, nan, infinity, noise_margin, indices_of, is_finite
   use srrfit_convergence, only: scatter
   use srrfit_count_route, only: count_route
   use srrfit_counts, only: follows_chi2, no_counts, rough_counts, exact_counts, impossible
   use srrfit_derivative_check, only: checking_task
   use srrfit_factor, only: too_many_shared, no_room_for_shared
   use srrfit_linear, only: add_linear_rows, fold_parts, rows_for_a_second, solve_linear, &
      find_residuals
   use srrfit_linearity, only: linear_among
   use srrfit_memory, only: triangles_to_fold, triangles_to_solve, triangles_to_minimise
   use srrfit_part, only: row_count, keeps_residuals, standardise
   use srrfit_robust, only: weighting, robust_none, has_too_few_data
   use srrfit_robust_route, only: robust_route
   use srrfit_settings, only: solver_settings, from_source, from_factor, from_chunks, &
                              from_derivatives
   use srrfit_status, only: remark, remark_on, warning, failure, too_few_data, noise_remark, &
                            no_memory_text, too_wide_text, bad_counts_text, impossible_text, &
                            running, converged, stalled, unsettled, bad_start, refused, &
                            out_of_memory
   use srrfit_stepper, only: is_usable
   use srrfit_summary, only: summarise_minimum
   use srrfit_sweep, only: gather_factor
   implicit none
   private
   public :: fit_task

   integer, parameter :: folding = 1, solving_linear_starts = 2, from_linear_starts = 3, &
                         minimising = 4, from_turned_slopes = 5

   !> Set the minimiser's problem and any of these, and call start.
   type, extends(checking_task) :: fit_task
      logical :: linear = .false.  !< the parts' rows, or the factor, are those of a linear model
      logical :: only_folds = .false.  !< add the rows to linear_factor, for an accumulator
      logical :: forgiving = .false.  !< the model may fail at any point, which is then a bad one
      logical, allocatable :: guessed(:)  !< parameters whose start was left out

      integer(i8) :: rows_folded = 0
      integer, private :: stage = minimising, prior_rounds = 0
      type(robust_route), private :: route
      type(count_route), private :: levels
      real(dp), allocatable, private :: given_start(:), first_values(:)
      logical, allocatable, private :: movable(:)
      type(solver_settings), private :: given_settings
      integer, private :: given_scheme = robust_none
      logical, private :: priors_settled = .true., counted = .false.
   contains
      procedure :: start, answer, answer_alone, work_a_while => answer_alone
   end type fit_task

contains

   !> Begin the fit. A linear one needs only the values of its fixed parameters.
   subroutine start(self, values)
      class(fit_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      type(remark) :: fault
      integer :: j

      self%done = .false.
      self%counted = .false.
      self%rows_folded = 0
      if (allocated(self%remarks)) deallocate (self%remarks)
      if (.not. allocated(self%parts)) allocate (self%parts(0))
      if (.not. allocated(self%guessed)) self%guessed = spread(.false., 1, size(values))
      self%given_start = values
      self%given_settings = self%settings
      self%given_scheme = self%robust%scheme
      if (self%counts /= no_counts) then
         self%linear = .false.
         self%weighted = .true.
         self%errors%absolute_sigma = .true.
      end if
      call self%constraints%settle(self%given_start, self%guessed .or. self%linear, fault)
      if (allocated(fault%text)) then
         call self%give_up(refused, fault)
      else if (self%robust%scheme /= robust_none .and. self%counts /= no_counts) then
         call self%give_up(refused, &
            remark_on("robust weights are not for Poisson or binomial noise"))
      else if (self%counts /= no_counts .and. .not. self%has_rows()) then
         call self%give_up(refused, &
            remark_on("Poisson noise needs the data, which an accumulator does not keep"))
      else if (self%robust%scheme /= robust_none .and. .not. self%has_rows()) then
         call self%give_up(refused, remark_on("robust weights need the data, which an "// &
                                              "accumulator does not keep"))
      else if (size(self%parts) > 0 .and. self%has_rows() .and. .not. self%only_folds) then
         call check_enough(self, row_count(self%parts))
      end if
      if (self%done) return
      if (self%only_folds) then
         if (.not. self%finds_room(triangles_to_fold, minimises=.false.)) return
      else if (.not. self%finds_room(merge(triangles_to_solve, triangles_to_minimise, &
                                           self%linear), &
                                     minimises=.not. self%linear)) then
         return
      end if
      if (self%linear) then
         self%stage = folding
         self%robust = weighting()
         self%point = spread(0.0_dp, 1, size(values))
         self%columns = [(j, j=1, size(values))]
         if (self%settings%supply == from_chunks) call self%pass%begin(gather_factor, size(values))
      else if (any(self%guessed .and. self%constraints%free())) then
         call solve_linear_starts(self)
      else
         call begin_minimising(self, minimising, self%given_start)
      end if
   end subroutine start

   subroutine check_enough(self, n_data)
      type(fit_task), intent(inout) :: self
      integer(i8), intent(in) :: n_data

      ! A group with too few data is named as undetermined, and must not stop the others.
      if (n_data > 0 .and. self%sparse .and. .not. self%finds_zeros) return
      associate (n_free => count(self%constraints%free()))
         if (n_data > 0 .and. n_data + self%constraints%n_priors() >= n_free) return
         call self%give_up(refused, too_few_data(n_data, n_free))
      end associate
   end subroutine check_enough

   !> Do a piece of the work that needs no help from the caller.
   recursive subroutine answer_alone(self)
      class(fit_task), intent(inout) :: self

      if (self%stage /= folding) then
         call self%sweep_alone()
      else if (self%has_rows() .and. self%sparse .and. .not. self%only_folds) then
         call fold_parts(self%linear_factor, size(self%point), self%parts, stiff_ratio=infinity)
         call solve_folded(self)
      else if (self%has_rows()) then
         call fold_some_rows(self)
      else
         call solve_folded(self)
      end if
   end subroutine answer_alone

   !> About a second's worth, so that the caller can show progress and notice an interrupt.
   recursive subroutine fold_some_rows(self)
      type(fit_task), intent(inout) :: self
      integer(i8) :: first, last
      integer :: k

      do k = 1, size(self%parts) - 1
         if (row_count(self%parts(:k)) > self%rows_folded) exit
      end do
      associate (next => self%parts(k), m => size(self%point))
         first = self%rows_folded - row_count(self%parts(:k - 1)) + 1
         last = min(size(next%y, kind=i8), first - 1 + rows_for_a_second(m, next%source%cost))
         if (associated(next%noise%correlation)) last = size(next%y, kind=i8)
         call add_linear_rows(self%linear_factor, m, next, .not. self%only_folds, first, last)
      end associate
      self%rows_folded = self%rows_folded + last - first + 1
      if (self%rows_folded == row_count(self%parts) .or. .not. self%linear_factor%is_sound()) then
         call solve_folded(self)
      end if
   end subroutine fold_some_rows

   !> One solution of the factor settles a linear fit, unless a constraint or the weights act on it.
   recursive subroutine solve_folded(self)
      type(fit_task), intent(inout) :: self

      if (.not. self%linear_factor%is_sound()) then
         call fail(self, bad_start)
         return
      else if (self%only_folds) then
         self%status = converged
         self%done = .true.
         return
      end if
      call check_enough(self, self%linear_factor%n_rows)
      if (self%done) return
      associate (limits => self%constraints, n_read => merge(size(self%parts), 0, &
                                                             self%settings%supply == from_source))
         call solve_linear(self%linear_factor, self%given_start, limits%fixed, self%errors, &
                           self%result, self%parts(:n_read))
         if (all(limits%lower < self%result%values .and. self%result%values < limits%upper .or. &
                 limits%fixed) .and. size(limits%tied) + limits%n_priors() == 0 .and. &
             self%given_scheme == robust_none) then
            call conclude(self, converged)
         else
            self%robust%scheme = self%given_scheme
            if (.not. self%finds_room(triangles_to_minimise, minimises=.true.)) return
            self%given_settings%linear = .true.
            if (self%robust%scheme == robust_none) self%given_settings%supply = from_factor
            call begin_minimising(self, minimising, limits%clip(self%result%values))
         end if
      end associate
   end subroutine solve_folded

   !> Those of the parameters without a start that enter linearly, together, are solved for first.
   subroutine solve_linear_starts(self)
      type(fit_task), intent(inout) :: self
      logical :: chosen(size(self%guessed))

      chosen = linear_among(self%parts, self%guessed .and. self%constraints%free())
      if (any(chosen)) then
         call begin_minimising(self, solving_linear_starts, self%given_start, chosen)
      else
         call begin_minimising(self, minimising, self%given_start)
      end if
   end subroutine solve_linear_starts

   !> Fit afresh from these values: as asked, or only some parameters and by plain least squares.
   subroutine begin_minimising(self, stage, values, only)
      type(fit_task), intent(inout) :: self
      integer, intent(in) :: stage
      real(dp), intent(in) :: values(:)
      logical, intent(in), optional :: only(:)

      self%stage = stage
      self%first_values = values
      self%cycles = 0
      self%settings = self%given_settings
      self%robust = weighting(self%given_scheme)
      self%movable = self%constraints%free()
      if (present(only)) then
         self%settings = solver_settings(supply=self%settings%supply)
         self%robust = weighting()
         self%movable = only
      end if
      self%levels = count_route()
      if (self%counts /= no_counts) self%counts = merge(rough_counts, exact_counts, present(only))
      self%priors_settled = .not. scales_priors(self)
      if (self%settings%policy%explores) then
         call self%route%begin(self%robust, self%settings%linear, &
                               keeps_residuals(self%parts) .or. self%settings%supply == from_chunks)
      end if
      call follow_route(self)
   end subroutine begin_minimising

   subroutine follow_route(self)
      type(fit_task), intent(inout) :: self
      integer, parameter :: few_cycles = 8  ! enough to get past a rejected step or two
      real(dp) :: values(size(self%first_values))

      values = self%first_values
      if (allocated(self%route%values)) values = self%route%values
      self%tentative = self%route%is_detour() .or. self%forgiving
      call self%minimise(values, indices_of(self%movable .and. .not. self%route%only_looks), &
                         merge(few_cycles, self%settings%max_cycles, self%route%hurries))
   end subroutine follow_route

   !> With no sigma, the data's scatter must stand in for it beside the priors.
   pure logical function scales_priors(self)
      type(fit_task), intent(in) :: self
      scales_priors = .not. (self%weighted .or. self%errors%absolute_sigma .or. &
                             self%constraints%prior_unit_is_known) .and. &
                      self%constraints%n_priors() > 0
   end function scales_priors

   !> Take the sweep that was asked for.
   recursive subroutine answer(self)
      class(fit_task), intent(inout) :: self

      if (self%stage == folding) then
         call self%pass%factor%move_to(self%linear_factor)
         call solve_folded(self)
         return
      else if (self%is_checking()) then
         call self%continue_check()
         return
      else if (self%is_turning()) then
         call self%continue_turning()
         if (.not. self%is_turning()) call end_turns(self)
         return
      end if
      if (self%counts == exact_counts .and. size(self%free) > 0) then
         if (self%levels%starts_poorly(self%pass, self%counts)) then
            call follow_route(self)
            return
         end if
      end if
      if (.not. allocated(self%solver%here) .and. is_usable(self%pass)) then
         if (.not. self%counted) call check_enough(self, self%pass%n_rows)
         self%counted = .true.
         if (self%done) return
         if (scales_priors(self)) call renew_prior_unit(self)
      end if
      call self%advance_solver()
      if (self%solver%status == running) return
      self%status = self%solver%status
      if (allocated(self%solver%here) .and. self%settings%policy%explores) then
         if (goes_on(self)) return
      end if
      call end_stage(self)
   end subroutine answer

   !> Whether the weights of the priors or of the data call for another minimisation.
   logical function goes_on(self)
      type(fit_task), intent(inout) :: self
      integer, parameter :: most_prior_rounds = 100  ! two or three are usual
      real(dp), allocatable :: z(:)
      integer(i8) :: n

      if (self%counts /= no_counts) then
         goes_on = self%stage /= solving_linear_starts .and. size(self%free) > 0
         if (goes_on) goes_on = self%levels%goes_on(self%solver%here, self%status == converged, &
            self%counts)
         if (goes_on) call self%minimise((self%point), (self%free))
         return
      end if
      goes_on = .not. (self%priors_settled .or. self%route%only_looks) .and. &
                self%status == converged
      if (goes_on) then
         self%prior_rounds = self%prior_rounds + 1
         if (self%prior_rounds <= most_prior_rounds) then
            call self%minimise((self%point), (self%free))
            return
         end if
         self%status = unsettled
      end if
      self%prior_rounds = 0
      goes_on = .false.
      if (self%given_scheme == robust_none .or. self%stage == solving_linear_starts) return
      if (self%settings%supply == from_chunks) then
         z = self%scattered
         n = size(z)
      else
         call standardise(self%parts, z, n)
      end if
      call self%route%advance(self%robust, z(:n), self%point, self%solver%loss, &
                              self%solver%here%noise, size(self%solver%here%resolved%kept), &
                              self%status)
      goes_on = .not. self%route%finished
      if (goes_on) call follow_route(self)
   end function goes_on

   !> Each minimisation begins by weighing the priors against the data's scatter at its start.
   subroutine renew_prior_unit(self)
      type(fit_task), intent(inout) :: self
      real(dp), parameter :: steady = 1e-6_dp  ! relative; forward differences allow little less
      real(dp) :: unit

      if (self%pass%gathers /= gather_factor) return
      call self%chain_ties()
      unit = self%constraints%scatter_without_priors(self%point, self%free, self%pass)
      self%priors_settled = abs(unit - self%constraints%prior_unit) <= &
                            steady*unit + noise_margin*eps*self%pass%model_norm .and. &
                            self%prior_rounds > 0
      if (.not. self%priors_settled) self%constraints%prior_unit = unit
   end subroutine renew_prior_unit

   !> A fit from solved starts is kept only if it ends well; otherwise the plain ones are tried.
   recursive subroutine end_stage(self)
      type(fit_task), intent(inout) :: self
      logical :: ended_well

      ended_well = self%status == converged
      if (ended_well) ended_well = self%solver%here%is_regular()
      if (self%stage == from_linear_starts .and. .not. ended_well) then
         call begin_minimising(self, minimising, self%given_start)
      else if (self%status == bad_start) then
         call fail(self, bad_start)
      else if (self%stage == solving_linear_starts) then
         call begin_minimising(self, from_linear_starts, (self%point))
      else
         if (self%stage /= from_turned_slopes) call self%begin_turning()
         if (.not. self%is_turning()) call take_minimum(self)
      end if
   end subroutine end_stage

   subroutine end_turns(self)
      type(fit_task), intent(inout) :: self

      if (allocated(self%better_start)) then
         call begin_minimising(self, from_turned_slopes, self%better_start)
      else
         call take_minimum(self)
      end if
   end subroutine end_turns

   subroutine take_minimum(self)
      type(fit_task), intent(inout) :: self

      call summarise_minimum(self, self%result)
      if (self%linear .and. .not. self%has_rows() .and. keeps_residuals(self%parts)) then
         call find_residuals(self%parts, self%point)
      end if
      call conclude(self, self%status)
      call self%begin_check()
   end subroutine take_minimum

   subroutine fail(self, status)
      type(fit_task), intent(inout) :: self
      integer, value :: status

      select case (max(self%linear_factor%fault, self%pass%factor%fault))
      case (too_many_shared)
         call self%give_up(refused, remark_on(too_wide_text))
         return
      case (no_room_for_shared)
         call self%give_up(out_of_memory, remark_on(no_memory_text))
         return
      case default
      end select
      if (status == bad_start .and. self%counts /= no_counts) then
        call self%add_remark(remark_on(bad_counts_text))
      end if
      call self%give_up(status, failure(status, self%cycles, self%constraints%free(), &
                                        self%settings%supply >= from_derivatives))
   end subroutine fail

   subroutine conclude(self, status)
      type(fit_task), intent(inout) :: self
      integer, value :: status

      self%status = status
      self%done = .true.
      if (.not. self%weighted) self%result%p_value = nan
      if (self%counts /= no_counts) call judge_counts(self)
      if (self%status >= bad_start) return
      if (status == stalled .and. noise_matters(self)) then
         call self%give_up(status, noise_remark(noise_in_errors(self), has_failed=.true.))
         return
      else if (status /= converged) then
         call fail(self, status)
         return
      end if
      if (noise_matters(self)) then
         call self%add_remark(noise_remark(noise_in_errors(self), has_failed=.false.))
      end if
      if (any(self%result%undetermined)) then
         call self%add_remark(warning("undetermined", self%result%undetermined))
      end if
      if (self%stage /= folding) call name_runaways(self)
      if (.not. is_finite(self%result%scale)) call self%add_remark(warning("no_freedom"))
      if (has_too_few_data(self%given_scheme, self%result%n_data, self%result%dof)) then
         call self%add_remark(warning("few_for_robust"))
      end if
   end subroutine conclude

   subroutine name_runaways(self)
      type(fit_task), intent(inout) :: self
      logical :: lost(size(self%point))

      if (.not. allocated(self%solver%lost)) return
      lost = .false.
      lost(self%free) = self%solver%lost
      lost = lost .and. is_finite(self%result%stderr)  ! the others have a warning of their own
      if (any(lost)) call self%add_remark(warning("runaway", lost))
   end subroutine name_runaways

   !> How far the function's numerical noise could move the values, in standard errors.
   real(dp) function noise_in_errors(self)
      type(fit_task), intent(in) :: self

      noise_in_errors = self%solver%noise_level/scatter(self%solver%here)
      if (self%errors%absolute_sigma) noise_in_errors = self%solver%noise_level
   end function noise_in_errors

   !> Whether the function has noise that its differences have not made harmless.
   logical function noise_matters(self)
      type(fit_task), intent(in) :: self
      ! In standard errors; its bias may be a few times that.
      real(dp), parameter :: tolerable = 0.1_dp

      noise_matters = self%solver%noise_level > 0
      if (.not. noise_matters) return
      ! Families have only short differences.
      noise_matters = noise_in_errors(self) > tolerable .or. self%by_slots() .or. &
                      any(self%result%undetermined) .or. self%status /= converged
   end function noise_matters

   subroutine judge_counts(self)
      type(fit_task), intent(inout) :: self
      logical :: at_zero(size(self%point))

      associate (moments => self%solver%here%moments)
         if (.not. follows_chi2(moments, self%result%n_data)) self%result%p_value = nan
         if (moments(impossible) > 0) call self%give_up(bad_start, remark_on(impossible_text))
      end associate
      if (self%status /= converged .or. .not. allocated(self%levels%at_zero)) return
      at_zero = .false.
      at_zero(self%free) = self%levels%at_zero
      if (any(at_zero)) call self%add_remark(warning("zero_model", at_zero))
   end subroutine judge_counts

end module srrfit_fit
