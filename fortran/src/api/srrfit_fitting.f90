!> The Fortran interface's fits and roundings. They only describe the problem to a task.
module srrfit_fitting
   use srrfit_base, only: dp, i8, is_finite, integer_text
   use srrfit_constraints, only: constraints
   use srrfit_counts, only: no_counts, poisson_law
   use srrfit_curves, only: curve_data, is_shifted
   use srrfit_designs, only: sparse_design, rows_of
   use srrfit_drivers, only: evaluator
   use srrfit_fit, only: fit_task
   use srrfit_flags, only: callers_flags
   use srrfit_linear, only: find_residuals
   use srrfit_matrix, only: matrix_source
   use srrfit_minimiser, only: minimiser
   use srrfit_models, only: block_model, sparse_model, answer_from_model, has_derivatives
   use srrfit_noises, only: own_noise
   use srrfit_options, only: fit_options, fit_status, fit_out_of_memory, configure, check_count, &
      check_data, &
                             position_of, refuse_if
   use srrfit_results, only: fit_result, fit_record, publish, publish_noise, publish_rounded, &
      record_of, &
                             status_of
   use srrfit_robust, only: robust_none
   use srrfit_rounding, only: rounding_task, rounding_names, round_shortest, round_srr
   use srrfit_search, only: no_search
   use srrfit_settings, only: from_factor, from_values, from_derivatives, from_rows
   use srrfit_shortest, only: shortest_task
   use srrfit_sparse, only: sparse_rows
   use srrfit_sparse_source, only: sparse_source
   use srrfit_status, only: remark, bad_start, no_memory_text
   use srrfit_whole_fit, only: whole_task
   implicit none
   private
   public :: fit_linear, fit_nonlinear, round_fit, describe, run_linear, fit_model

   !> What a task's single part points to, beside the caller's arrays.
   type, public :: holdings
      real(dp) :: unit_sigma(1) = 1
      real(dp), allocatable :: residuals(:)
      type(matrix_source) :: rows
      type(sparse_source) :: listed
      type(curve_data) :: curve
      type(own_noise) :: noise
   end type holdings

   interface fit_linear
      module procedure fit_linear, fit_sparse
   end interface fit_linear

contains

   !> Make the caller's arrays the task's data. held must outlive the task.
   subroutine describe(task, held, status, y, sigma, design, with_residuals)
      class(minimiser), intent(inout) :: task
      type(holdings), intent(inout), target :: held
      type(fit_status), intent(inout) :: status
      real(dp), intent(in), contiguous, target :: y(:)
      real(dp), intent(in), contiguous, target, optional :: sigma(:), design(:, :)
      logical, intent(in) :: with_residuals
      integer :: failed

      allocate (task%parts(1))
      task%weighted = present(sigma)
      associate (data => task%parts(1), n => size(y, kind=i8))
         data%y => y
         data%noise%sigma => held%unit_sigma
         if (present(sigma)) then
            data%noise%sigma => sigma
            call refuse_if(size(sigma, kind=i8) /= n .and. size(sigma, kind=i8) /= 1, &
                           "sigma needs one element, or one for each datum", status)
         end if
         if (task%counts /= no_counts) then
            data%noise%law = poisson_law
            call refuse_if(present(sigma), "Poisson noise sets the errors; leave out sigma", status)
            call refuse_if(any(y < 0), "counts cannot be negative", status)
         end if
         if (present(design)) then
            call refuse_if(size(design, 1, kind=i8) /= n, "the design needs a row for each datum", &
                           status)
            call held%rows%view(design, transposed=.false.)
            data%source => held%rows
         end if
         if (.not. (with_residuals .and. status%ok())) return
         allocate (held%residuals(n), stat=failed)
         if (failed /= 0) status = fit_status(fit_out_of_memory, no_memory_text)
         if (failed == 0) data%residuals => held%residuals
      end associate
   end subroutine describe

   !> Answer the task until it is done.
   recursive subroutine drive(task, model)
      class(minimiser), intent(inout) :: task
      class(block_model), intent(inout), optional :: model
      type(evaluator) :: requests

      do while (.not. task%done)
         if (task%works_alone()) then
            call task%answer_alone()
         else
            call answer_from_model(task, model, requests)
         end if
      end do
   end subroutine drive

   !> Fit design*values to y. start gives the values of fixed parameters, which are otherwise 0.
   subroutine fit_linear(design, y, fit, sigma, options, start)
      real(dp), intent(in), contiguous, target :: design(:, :), y(:)
      type(fit_result), intent(out), target :: fit
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_options), intent(in), optional :: options
      real(dp), intent(in), optional :: start(:)
      type(holdings), target :: held
      type(whole_task), target :: task
      type(callers_flags) :: flags

      call flags%hold()
      call configure(task, size(design, 2), options, fit%status)
      call describe(task, held, fit%status, y, sigma, design, with_residuals=.true.)
      call held%noise%take_options(task, fit%status, options)
      call run_linear(task, fit%status, start, design)
      if (.not. fit%status%ok()) return
      call publish(task, fit)
      if (allocated(fit%values)) call move_alloc(held%residuals, fit%residuals)
      call publish_noise(task, held%noise, present(sigma), fit)
   end subroutine fit_linear

   !> The same for a sparse design.
   subroutine fit_sparse(design, y, fit, sigma, options, start)
      type(sparse_design), intent(in), target :: design
      real(dp), intent(in), contiguous, target :: y(:)
      type(fit_result), intent(out), target :: fit
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_options), intent(in), optional :: options
      real(dp), intent(in), optional :: start(:)
      type(holdings), target :: held
      type(whole_task), target :: task
      type(sparse_rows), pointer :: rows
      type(callers_flags) :: flags

      call flags%hold()
      task%sparse = .true.
      rows => rows_of(design, fit%status)
      call configure(task, rows%n_columns, options, fit%status)
      call describe(task, held, fit%status, y, sigma, with_residuals=.true.)
      call view_sparse(task, held, design, fit%status)
      if (fit%status%ok()) call check_data(y, task%parts(1)%noise%sigma, fit%status)
      call held%noise%take_options(task, fit%status, options)
      call run_linear(task, fit%status, start)
      if (.not. fit%status%ok()) return
      call publish(task, fit)
      if (allocated(fit%values)) call move_alloc(held%residuals, fit%residuals)
      call publish_noise(task, held%noise, present(sigma), fit)
   end subroutine fit_sparse

   subroutine view_sparse(task, held, design, status)
      class(minimiser), intent(inout) :: task
      type(holdings), intent(inout), target :: held
      type(sparse_design), intent(in), target :: design
      type(fit_status), intent(inout) :: status
      type(sparse_rows), pointer :: rows

      rows => rows_of(design, status)
      call refuse_if(rows%n_rows /= size(task%parts(1)%y), &
         "the design needs a row for each datum", status)
      call held%listed%view(rows)
      task%parts(1)%source => held%listed
      task%sparse = .true.
   end subroutine view_sparse

   !> Run a linear task, unless the status has a fault. If its rows are not finite, name the first.
   subroutine run_linear(task, status, start, design)
      class(fit_task), intent(inout) :: task
      type(fit_status), intent(inout) :: status
      real(dp), intent(in), optional :: start(:), design(:, :)
      real(dp), allocatable :: values(:)

      if (.not. status%ok()) return
      allocate (values(size(task%constraints%fixed)), source=0.0_dp)
      if (present(start)) then
         call refuse_if(size(start) /= size(values), "start needs an element for each parameter", &
                        status)
         if (.not. status%ok()) return
         values = start
      end if
      task%linear = .true.
      task%guessed = .not. task%constraints%fixed .and. task%counts /= no_counts
      call task%start(values)
      call drive(task)
      if (task%status == bad_start .and. present(design)) then
         call check_data(task%parts(1)%y, task%parts(1)%noise%sigma, status, design)
      end if
   end subroutine run_linear

   !> Fit a model to y from these starting values.
   recursive subroutine fit_nonlinear(model, y, start, fit, sigma, options)
      class(block_model), intent(inout) :: model
      real(dp), intent(in), contiguous, target :: y(:)
      real(dp), intent(in) :: start(:)
      type(fit_result), intent(out), target :: fit
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_options), intent(in), optional :: options

      call fit_model(model, y, start, fit, .true., sigma, options)
   end subroutine fit_nonlinear

   !> The same, with or without the check of the model's derivatives.
   recursive subroutine fit_model(model, y, start, fit, checks_derivatives, sigma, options)
      class(block_model), intent(inout) :: model
      real(dp), intent(in), contiguous, target :: y(:)
      real(dp), intent(in) :: start(:)
      type(fit_result), intent(out), target :: fit
      logical, intent(in) :: checks_derivatives
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_options), intent(in), optional :: options
      type(holdings), target :: held
      type(whole_task), target :: task
      integer(i8) :: row
      type(callers_flags) :: flags

      call flags%hold()
      task%sparse = .true.  ! it may be, so the count is checked below
      call configure(task, size(start), options, fit%status)
      call describe(task, held, fit%status, y, sigma, with_residuals=.true.)
      if (fit%status%ok()) call check_data(y, task%parts(1)%noise%sigma, fit%status)
      call held%noise%take_options(task, fit%status, options)
      if (.not. fit%status%ok()) return
      call choose_supply(model, task, start)
      if (.not. task%sparse) call check_count(size(start), fit%status)
      if (fit%status%ok()) call held%curve%take(model, task, fit%status)
      call refuse_if(allocated(task%noise_families) .and. is_shifted(model), &
                     "sigma_x cannot go with a noise that is fitted", fit%status)
      if (.not. fit%status%ok()) return
      if (present(options)) then
         task%effort = max(no_search, options%search)
         if (allocated(options%range_low)) then
            task%low = options%range_low
            task%high = options%range_high
         end if
      end if
      task%checks_derivatives = checks_derivatives
      call task%start(start)
      call drive(task, model)
      call publish(task, fit)
      if (task%status == bad_start) then
         do row = 1, size(y, kind=i8)
            if (is_finite(held%residuals(row))) cycle
            if (.not. is_finite(task%parts(1)%noise%sigma_of(row))) cycle
            fit%status%message = "the model is not finite at the start, at row "//integer_text(row)
            exit
         end do
      end if
      if (allocated(fit%values)) call move_alloc(held%residuals, fit%residuals)
      call publish_noise(task, held%noise, present(sigma), fit)
      call held%curve%give_residuals(fit%residuals, fit%x_residuals)
   end subroutine fit_model

   !> Whether the model has derivatives. It is asked only if the task will not refuse the point.
   recursive subroutine choose_supply(model, task, values)
      class(block_model), intent(inout) :: model
      class(minimiser), intent(inout) :: task
      real(dp), intent(in) :: values(:)
      real(dp) :: point(size(values))
      type(constraints) :: limits
      type(remark) :: fault

      task%settings%supply = from_values
      task%sparse = .false.
      select type (model)
      class is (sparse_model)
         task%settings%supply = from_rows
         task%sparse = .true.
         return
      end select
      if (is_shifted(model)) return  ! its derivatives are at the data's x, not at the shifted one
      point = values
      limits = task%constraints
      call limits%settle(point, spread(.false., 1, size(point)), fault)
      if (allocated(fault%text) .or. size(task%parts(1)%y) == 0) return
      if (.not. has_derivatives(model, point)) return
      task%settings%supply = from_derivatives
      call task%look_for_zeros()
   end subroutine choose_supply

   !> Round a fit by the method "srr", "shortest", "sensitivity" or "uncertainty". A nonlinear fit
   !> needs its model, y and sigma again, and a robust linear one its design, y and sigma. Any other
   !> linear fit can be given them, to get residuals and to have "shortest" checked on the data.
   recursive subroutine round_fit(fit, rounded, method, model, design, y, sigma, order, digit, &
                                  drop_insignificant, tolerance, sparse)
      type(fit_result), intent(in), target :: fit
      type(fit_result), intent(out), target :: rounded
      character(len=*), intent(in), optional :: method, order
      class(block_model), intent(inout), optional :: model
      real(dp), intent(in), contiguous, target, optional :: design(:, :), y(:), sigma(:)
      integer, intent(in), optional :: digit
      logical, intent(in), optional :: drop_insignificant
      real(dp), intent(in), optional :: tolerance
      type(sparse_design), intent(in), target, optional :: sparse  !< in place of design
      logical :: has_design
      class(rounding_task), allocatable :: task
      type(fit_record), pointer :: record
      type(holdings), target :: held
      type(fit_status) :: status
      type(callers_flags) :: flags

      call flags%hold()
      record => record_of(fit)
      has_design = present(design) .or. present(sparse)
      call new_rounding(task, status, method, order, digit, drop_insignificant, tolerance)
      call refuse_if(.not. associated(record), "there is no fit to round", status)
      if (status%ok()) then
         task%constraints = record%constraints
         task%settings = record%settings
         task%errors = record%errors
         task%robust%scheme = record%scheme
         task%counts = record%counts
         call refuse_if((record%linear_factor%is_begun() .or. has_design &
            .and. task%counts /= no_counts) .eqv. present(model), &
                        "give model for a nonlinear fit, and only for that", status)
         call refuse_if(record%scheme /= robust_none .and. .not. (present(model) .or. &
                        has_design), "a robust fit needs its design again", status)
         call refuse_if((present(model) .or. has_design) .neqv. present(y), &
                        "give y together with the model or the design", status)
      end if
      if (status%ok() .and. present(y)) then
         call refuse_if(record%weighted .neqv. present(sigma), &
                        "give sigma just as the fit had it", status)
         if (allocated(fit%residuals)) then
            call refuse_if(size(y) /= size(fit%residuals), "y has changed its size", status)
         end if
         if (present(design)) then
            call refuse_if(size(design, 2) /= size(fit%values), "the design has the wrong shape", &
                           status)
         end if
         call describe(task, held, status, y, sigma, design, with_residuals=.true.)
         held%noise = record%noise
         if (status%ok()) call held%noise%attach(task)
         if (present(sparse)) then
            call view_sparse(task, held, sparse, status)
            call refuse_if(held%listed%design%n_columns /= size(fit%values), &
               "the design has the wrong shape", status)
         end if
      end if
      if (status%ok() .and. present(model)) call held%curve%take(model, task, status)
      rounded%status = status
      if (.not. status%ok()) return

      if (.not. present(y)) task%settings%supply = from_factor
      if (present(model)) call choose_supply(model, task, record%solution%values)
      call task%start_rounding(record%solution, record%linear_factor)
      call drive(task, model)
      if (task%status >= bad_start) then
         rounded%status = status_of(task)
      else
         if (has_design) call find_residuals(task%parts, task%point)
         rounded = fit
         call move_alloc(held%residuals, rounded%residuals)
         call held%noise%in_units_of_y(rounded%residuals)
         call publish_rounded(task, rounded)
      end if
      call held%curve%give_residuals(rounded%residuals, rounded%x_residuals)
   end subroutine round_fit

   subroutine new_rounding(task, status, method, order, digit, drop_insignificant, tolerance)
      class(rounding_task), allocatable, intent(out) :: task
      type(fit_status), intent(inout) :: status
      character(len=*), intent(in), optional :: method, order
      integer, intent(in), optional :: digit
      logical, intent(in), optional :: drop_insignificant
      real(dp), intent(in), optional :: tolerance
      integer :: chosen

      chosen = round_srr
      if (present(method)) chosen = position_of("method", method, rounding_names, status)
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
