!> The Fortran interface's fits and roundings.
module srrfit_fitting
   use srrfit_base, only: dp, i8, is_finite, integer_text
   use srrfit_drivers, only: evaluator, answer_from_source, answer_from_factor
   use srrfit_factor, only: triangular_factor
   use srrfit_linear, only: add_linear_rows, solve_linear, find_residuals
   use srrfit_matrix, only: matrix_source
   use srrfit_memory, only: triangles_to_solve, triangles_to_minimise, triangles_to_round
   use srrfit_models, only: block_model, answer_from_model, has_derivatives
   use srrfit_options, only: fit_options, fit_status, fit_bad_input, configure, check_data, &
                             position_of, refuse_if, require_room
   use srrfit_results, only: fit_result, fit_record, publish, publish_rounded, record_of, &
      solver_verdict
   use srrfit_robust, only: robust_none
   use srrfit_rounding, only: rounding_task, round_shortest, round_srr
   use srrfit_shortest, only: shortest_task
   use srrfit_solver, only: bad_start
   use srrfit_source, only: observations
   use srrfit_task, only: fit_task
   implicit none
   private
   public :: fit_linear, fit_nonlinear, round_fit, fold_design, solve_folded

contains

   !> Point data at the caller's arrays, or at unit_sigma if there is no sigma.
   subroutine observe(y, sigma, unit_sigma, data, status)
      real(dp), intent(in), contiguous, target :: y(:)
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      real(dp), intent(out), target :: unit_sigma(1)
      type(observations), intent(out) :: data
      type(fit_status), intent(inout) :: status

      unit_sigma = 1
      data%y => y
      data%sigma => unit_sigma
      if (.not. present(sigma)) return
      data%sigma => sigma
      call refuse_if(size(sigma, kind=i8) /= size(y, kind=i8) .and. size(sigma, kind=i8) /= 1, &
                     "sigma needs one element, or one for each datum", status)
   end subroutine observe

   !> Add a design's rows to a factor, which is spoilt if the status says that they were refused.
   subroutine fold_design(design, y, sigma, rereadable, factor, status)
      real(dp), intent(in), contiguous, target :: design(:, :), y(:)
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      logical, intent(in) :: rereadable
      type(triangular_factor), intent(inout) :: factor
      type(fit_status), intent(inout) :: status
      real(dp), target :: unit_sigma(1)
      type(observations) :: data
      type(matrix_source) :: rows

      call observe(y, sigma, unit_sigma, data, status)
      call refuse_if(size(design, 1, kind=i8) /= size(y, kind=i8), &
                     "the design needs a row for each datum", status)
      if (.not. status%ok()) return
      call rows%view(design, transposed=.false.)
      call add_linear_rows(factor, size(design, 2), rows, data, rereadable)
      if (factor%is_sound()) return
      call check_data(y, data%sigma, status, design)
      call refuse_if(.true., "the weighted rows overflow; rescale them", status)
   end subroutine fold_design

   !> Fit design*values to y. start gives the values of fixed parameters, which are otherwise 0.
   subroutine fit_linear(design, y, fit, sigma, options, start)
      real(dp), intent(in), contiguous, target :: design(:, :), y(:)
      type(fit_result), intent(out), target :: fit
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_options), intent(in), optional :: options
      real(dp), intent(in), optional :: start(:)
      type(fit_record), allocatable :: record
      real(dp), target :: unit_sigma(1)
      type(matrix_source) :: rows
      type(fit_task) :: task

      allocate (record)
      if (present(options)) record%options = options
      record%weighted = present(sigma)
      call configure(task, size(design, 2), record%options, fit%status)
      call require_room(fit%status, size(design, 2), triangles_to_solve, size(y, kind=i8), 1)
      if (fit%status%ok()) then
         call fold_design(design, y, sigma, .true., record%linear_factor, fit%status)
      end if
      if (.not. fit%status%ok()) return
      call observe(y, sigma, unit_sigma, task%data, fit%status)
      allocate (fit%residuals(size(y, kind=i8)))
      task%data%residuals => fit%residuals
      call rows%view(design, transposed=.false.)
      call solve_folded(task, record, fit, start, rows)
   end subroutine fit_linear

   !> Solve the record's linear factor under the task's constraints, and publish the result.
   subroutine solve_folded(task, record, fit, start, rows)
      type(fit_task), intent(inout) :: task
      type(fit_record), allocatable, intent(inout) :: record
      type(fit_result), intent(inout), target :: fit
      real(dp), intent(in), optional :: start(:)
      type(matrix_source), intent(inout), optional :: rows
      real(dp), allocatable :: values(:)

      allocate (values(size(task%constraints%fixed)), source=0.0_dp)
      if (present(start)) then
         call refuse_if(size(start) /= size(values) .or. .not. all(is_finite(start)), &
                        "start needs a finite element for each parameter", fit%status)
         if (fit%status%ok()) values = start
      end if
      call check_enough(task, record%linear_factor%n_rows, fit%status)
      call refuse_if(task%robust%scheme /= robust_none .and. .not. present(rows), &
                     "robust weights need the data, which an accumulator does not keep", fit%status)
      if (.not. fit%status%ok()) return
      associate (limits => task%constraints)
         call solve_linear(record%linear_factor, limits%clip(values), limits%fixed, task%errors, &
                           record%solution, rows, task%data)
         if (any(record%solution%values <= limits%lower .and. .not. limits%fixed .or. &
                 record%solution%values >= limits%upper .and. .not. limits%fixed) .or. &
             size(limits%tied) + limits%n_priors() > 0 .or. task%robust%scheme /= robust_none) then
            call require_room(fit%status, size(values), triangles_to_minimise)
            if (.not. fit%status%ok()) return
            task%scales_priors = .not. (record%weighted .or. task%errors%absolute_sigma)
            task%settings%linear = .true.
            task%settings%cheap_derivatives = .true.
            call task%start(limits%clip(record%solution%values))
            call drive(task, record, rows=rows)
            call conclude(task, record, fit)
            if (present(rows)) call find_residuals(rows, task%data, task%point)
         end if
      end associate
      if (fit%status%code /= fit_bad_input) call publish(record, fit)
   end subroutine solve_folded

   !> Fit a model to y from these starting values.
   recursive subroutine fit_nonlinear(model, y, start, fit, sigma, options)
      class(block_model), intent(inout) :: model
      real(dp), intent(in), contiguous, target :: y(:)
      real(dp), intent(in) :: start(:)
      type(fit_result), intent(out), target :: fit
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_options), intent(in), optional :: options
      type(fit_record), allocatable :: record
      real(dp), target :: unit_sigma(1)
      type(fit_task) :: task

      allocate (record)
      if (present(options)) record%options = options
      record%weighted = present(sigma)
      call configure(task, size(start), record%options, fit%status)
      call observe(y, sigma, unit_sigma, task%data, fit%status)
      if (.not. fit%status%ok()) return
      call check_data(y, task%data%sigma, fit%status)
      call check_enough(task, merge(size(y, kind=i8), count(is_finite(task%data%sigma), kind=i8), &
                                    size(task%data%sigma) == 1 .and. &
                                       all(is_finite(task%data%sigma))), fit%status)
      call refuse_if(.not. all(is_finite(start) .and. start == task%constraints%clip(start)), &
                     "start must be finite and within the bounds", fit%status)
      if (.not. fit%status%ok()) return
      task%settings%by_differences = .not. has_derivatives(model, start)
      call require_room(fit%status, size(start), triangles_to_minimise, size(y, kind=i8), &
                        5 + merge(size(start) + 12, 0, task%settings%by_differences))
      if (.not. fit%status%ok()) return
      allocate (fit%residuals(size(y)))
      task%data%residuals => fit%residuals
      task%settings%called_back = .true.
      task%scales_priors = .not. (record%weighted .or. task%errors%absolute_sigma)
      call task%start(start)
      call drive(task, record, model)
      call conclude(task, record, fit)
      if (fit%status%code /= fit_bad_input) call publish(record, fit)
   end subroutine fit_nonlinear

   subroutine check_enough(task, n_data, status)
      type(fit_task), intent(in) :: task
      integer(i8), intent(in) :: n_data
      type(fit_status), intent(inout) :: status

      call refuse_if(n_data == 0 .or. &
                     n_data + task%constraints%n_priors() < count(task%constraints%free()), &
                     "there are fewer data than free parameters", status)
   end subroutine check_enough

   !> Answer the task from the model; or from the rows, if they are needed; or from the factor.
   recursive subroutine drive(task, record, model, rows, on_rows)
      class(fit_task), intent(inout) :: task
      type(fit_record), intent(in) :: record
      class(block_model), intent(inout), optional :: model
      type(matrix_source), intent(inout), optional :: rows
      logical, intent(in), optional :: on_rows
      type(evaluator) :: requests

      do while (.not. task%done)
         if (present(model)) then
            call answer_from_model(task, model, requests)
         else if (present(rows) .and. (present(on_rows) .or. record%options%robust /= "none")) then
            call answer_from_source(task, rows)
         else
            call answer_from_factor(task, record%linear_factor)
         end if
      end do
   end subroutine drive

   subroutine conclude(task, record, fit)
      type(fit_task), intent(inout) :: task
      type(fit_record), intent(inout) :: record
      type(fit_result), intent(inout) :: fit
      integer(i8) :: row

      if (task%status == bad_start) then
         if (allocated(fit%residuals)) then
            row = maxloc(merge(0, 1, is_finite(fit%residuals)), dim=1, kind=i8)
            call refuse_if(.not. is_finite(fit%residuals(row)), &
                           "the model is not finite at the start, at row "//integer_text(row), &
                              fit%status)
         end if
         call refuse_if(.true., "a derivative or a tie is not finite at the start", fit%status)
         return
      end if
      fit%status = solver_verdict(task%status)
      fit%cycles = task%cycles
      record%robust_scale = task%robust%scale
      record%prior_unit = task%constraints%prior_unit
      if (fit%status%ok() .and. task%solver%on_kink) then
         fit%status%message = "the minimum is on a kink of the model, so the errors are rough"
      end if
      call task%summary(record%solution)
   end subroutine conclude

   !> Round a fit by the method "srr", "shortest", "sensitivity" or "uncertainty". A nonlinear fit
   !> needs its model, y and sigma again, and a robust linear one its design, y and sigma. Any other
   !> linear fit can be given them, to get residuals and to have "shortest" checked on the data.
   recursive subroutine round_fit(fit, rounded, method, model, design, y, sigma, order, digit, &
                                  drop_insignificant, tolerance)
      type(fit_result), intent(in), target :: fit
      type(fit_result), intent(out), target :: rounded
      character(len=*), intent(in), optional :: method, order
      class(block_model), intent(inout), optional :: model
      real(dp), intent(in), contiguous, target, optional :: design(:, :), y(:), sigma(:)
      integer, intent(in), optional :: digit
      logical, intent(in), optional :: drop_insignificant
      real(dp), intent(in), optional :: tolerance
      class(rounding_task), allocatable :: task
      type(fit_record), pointer :: record
      type(matrix_source), allocatable :: rows
      real(dp), target :: unit_sigma(1)
      real(dp), allocatable, target :: residuals(:)
      type(fit_status) :: status
      logical :: linear

      record => record_of(fit)
      call new_rounding(task, status, method, order, digit, drop_insignificant, tolerance)
      call refuse_if(.not. associated(record), "there is no fit to round", status)
      if (status%ok()) then
         call configure(task, size(fit%values), record%options, status)
         call require_room(status, size(fit%values), triangles_to_round)
         linear = allocated(record%linear_factor%r)
         task%linear = linear .and. .not. task%constraints%are_binding() .and. &
            task%robust%scheme == robust_none
         call refuse_if(linear .eqv. present(model), &
                        "give model for a nonlinear fit, and only for that", status)
         call refuse_if(linear .and. task%robust%scheme /= robust_none .and. &
                        .not. present(design), &
                        "a robust fit needs its design again", status)
         call refuse_if((present(model) .or. present(design)) .neqv. present(y), &
                        "give y together with the model or the design", status)
      end if
      if (status%ok() .and. present(y)) then
         call refuse_if(record%weighted .neqv. present(sigma), &
                        "give sigma just as the fit had it", status)
         call observe(y, sigma, unit_sigma, task%data, status)
         if (allocated(fit%residuals)) then
            call refuse_if(size(y) /= size(fit%residuals), "y has changed its size", status)
         end if
         allocate (residuals(size(y, kind=i8)))
         task%data%residuals => residuals
      end if
      if (status%ok() .and. present(design)) then
         call refuse_if(any(shape(design) /= [size(y), size(fit%values)]), &
                        "the design has the wrong shape", status)
         allocate (rows)
         call rows%view(design, transposed=.false.)
      end if
      rounded%status = status
      if (.not. status%ok()) return

      task%robust%scale = record%robust_scale
      task%constraints%prior_unit = record%prior_unit
      task%settings%cheap_derivatives = linear
      if (present(model)) then
         task%settings%by_differences = .not. has_derivatives(model, record%solution%values)
      end if
      call task%start_rounding(record%solution)
      call drive(task, record, model, rows, on_rows=.true.)
      if (present(design)) call find_residuals(rows, task%data, task%point)
      rounded = fit
      call move_alloc(residuals, rounded%residuals)
      call publish_rounded(task%point, task%misfit, task%is_over_budget(), rounded)
   end subroutine round_fit

   subroutine new_rounding(task, status, method, order, digit, drop_insignificant, tolerance)
      class(rounding_task), allocatable, intent(out) :: task
      type(fit_status), intent(inout) :: status
      character(len=*), intent(in), optional :: method, order
      integer, intent(in), optional :: digit
      logical, intent(in), optional :: drop_insignificant
      real(dp), intent(in), optional :: tolerance
      integer :: chosen

      chosen = 0
      if (present(method)) then
         chosen = position_of("method", method, [character(len=11) :: "srr", "sensitivity", &
                                                 "uncertainty", "shortest"], status)
      end if
      if (chosen == round_shortest) then
         allocate (shortest_task :: task)
      else
         allocate (task)
      end if
      task%method = chosen
      associate (rule => task%rounder%rule)
         if (present(order)) then
            rule%last_first = position_of("order", order, ["uncertain", "last     "], status) == 1
         end if
         if (present(digit)) rule%digit = digit
         if (present(drop_insignificant)) rule%drop_insignificant = drop_insignificant
         call refuse_if(rule%digit < 1 .or. rule%digit > 17, "digit must be from 1 to 17", status)
      end associate
      if (.not. present(tolerance)) return
      task%tolerance = tolerance
      call refuse_if(chosen /= round_shortest .and. chosen /= round_srr .or. &
                     .not. (tolerance > 0 .and. is_finite(tolerance)), &
                     "tolerance must be positive, and is for 'srr' and 'shortest'", status)
   end subroutine new_rounding

end module srrfit_fitting
