!> The result that a Fortran program gets, and what can be done with it without the data.
module srrfit_results
   use, intrinsic :: iso_fortran_env, only: output_unit
   use srrfit_base, only: dp, i8, nan, max_parameters, indices_of, is_finite, integer_text
   use srrfit_constraints, only: constraints
   use srrfit_counts, only: no_counts, exact_counts
   use srrfit_covariance, only: to_covariance, propagate_errors, propagate_rows
   use srrfit_decimal, only: decimal_text, significant_digits
   use srrfit_factor, only: triangular_factor
   use srrfit_fit, only: fit_task
   use srrfit_flags, only: callers_flags
   use srrfit_minimiser, only: minimiser
   use srrfit_noises, only: own_noise
   use srrfit_options, only: fit_status, fit_ok, fit_bad_input, fit_not_converged, &
                             fit_undetermined, fit_out_of_memory
   use srrfit_settings, only: solver_settings
   use srrfit_solution, only: solution, error_model, role_fixed, role_tied, role_at_bound
   use srrfit_sparse, only: sparse_rows, nonzeros_of
   use srrfit_status, only: names_mark, kink_text, converged, bad_start, refused, out_of_memory
   use srrfit_whole_fit, only: whole_task
   implicit none
   private
   public :: fit_result, fit_record, publish, publish_noise, publish_rounded, record_of, status_of

   !> What rounding and propagation need to know.
   type :: fit_record
      type(solution) :: solution  !< unrounded
      type(triangular_factor) :: linear_factor  !< of every parameter, if the model is linear
      type(constraints) :: constraints
      type(solver_settings) :: settings
      type(error_model) :: errors
      integer :: scheme = 0, counts = 0
      logical :: weighted = .false.
      type(own_noise) :: noise
   end type fit_record

   !> The arrays are allocated unless the status is fit_bad_input.
   type :: fit_result
      type(fit_status) :: status
      real(dp), allocatable :: values(:), stderr(:), uncertainty(:), sensitivity(:)
      real(dp), allocatable :: correlation(:, :)  !< not for sparse rows: call correlations()
      real(dp), allocatable :: residuals(:)  !< observed - calculated, where the data were at hand
      real(dp), allocatable :: x_residuals(:, :)  !< likewise, for a curve with errors in x
      logical, allocatable :: undetermined(:), at_bound(:)
      integer(i8) :: n_data = 0, dof = 0
      real(dp) :: chi2 = nan, dse = nan
      real(dp) :: p_value = nan  !< NaN if no sigma was given
      integer :: cycles = 0
      character(len=64), allocatable :: noise_names(:)  !< if the noise has parameters
      real(dp), allocatable :: noise_values(:), noise_stderr(:)
      type(fit_record), allocatable, private :: record
      logical, private :: rounded = .false.
   contains
      procedure :: ok, text, digits => count_digits, correlations, covariance, propagate, report
   end type fit_result

contains

   !> Fill a result from a task that is done, and take what the record needs out of it.
   subroutine publish(task, fit)
      class(fit_task), intent(inout) :: task
      type(fit_result), intent(inout) :: fit

      fit%status = status_of(task)
      if (task%status >= bad_start) return
      associate (found => task%result)
         fit%values = found%values
         fit%stderr = found%stderr
         fit%uncertainty = found%uncertainty
         fit%sensitivity = found%sensitivity
         fit%undetermined = found%undetermined
         fit%at_bound = found%roles == role_at_bound
         fit%n_data = found%n_data
         fit%dof = found%dof
         fit%chi2 = found%chi2
         fit%dse = found%dse
         fit%p_value = found%p_value
         if (fit%ok() .and. (any(fit%undetermined) .or. .not. is_finite(found%scale))) then
            fit%status%code = fit_undetermined
         end if
         if (fit%status%message == "" .and. found%on_kink) fit%status%message = kink_text
         if (fit%status%code == fit_undetermined .and. any(fit%undetermined)) then
            fit%status%message = "the problem is singular: "//trim(fit%status%message)
         end if
      end associate
      fit%cycles = task%cycles
      allocate (fit%record)
      fit%record%solution = task%result
      call task%linear_factor%move_to(fit%record%linear_factor)
      fit%record%constraints = task%constraints
      fit%record%settings = solver_settings(task%settings%method, task%settings%max_cycles)
      fit%record%errors = task%errors
      fit%record%scheme = task%robust%scheme
      fit%record%counts = min(task%counts, exact_counts)
      fit%record%weighted = task%weighted .and. task%counts == no_counts
      if (task%sparse .and. .not. task%finds_zeros .or. size(fit%values) > max_parameters) return
      call form_correlation(fit%record%solution, fit%correlation)
   end subroutine publish

   !> After publish, and once the result has its residuals. is_weighted is whether sigma was given.
   subroutine publish_noise(task, noise, is_weighted, fit)
      type(whole_task), intent(in) :: task
      type(own_noise), intent(inout) :: noise
      logical, intent(in) :: is_weighted
      type(fit_result), intent(inout) :: fit

      if (.not. allocated(fit%record)) return
      fit%record%weighted = is_weighted
      call noise%in_units_of_y(fit%residuals)
      call noise%keep(fit%record%noise)
      if (.not. allocated(task%noise)) return
      fit%noise_names = noise%names
      fit%noise_values = task%noise%values()
      fit%noise_stderr = task%noise%search%stderr()
   end subroutine publish_noise

   !> Put a rounding's values into a copy of its fit.
   subroutine publish_rounded(task, fit)
      class(minimiser), intent(in) :: task
      type(fit_result), intent(inout) :: fit

      fit%rounded = .true.
      fit%values = task%result%values
      fit%chi2 = task%result%chi2
      fit%dse = task%result%dse
      fit%p_value = task%result%p_value
      if (fit%ok() .and. allocated(task%remarks)) fit%status = status_of(task)
   end subroutine publish_rounded

   !> How a task ended, with its first remark, in which the parameters are p1, p2, ...
   type(fit_status) function status_of(task) result(status)
      class(minimiser), intent(in) :: task
      integer, parameter :: most_names = 12  ! so that the advice still fits in the message
      character(len=:), allocatable :: names
      integer :: k

      select case (task%status)
      case (converged); status%code = fit_ok
      case (bad_start, refused); status%code = fit_bad_input
      case (out_of_memory); status%code = fit_out_of_memory
      case default; status%code = fit_not_converged
      end select
      if (.not. allocated(task%remarks)) return
      associate (text => task%remarks(1)%text, concerned => indices_of(task%remarks(1)%concerned))
         names = ""
         do k = 1, min(most_names, size(concerned))
            names = names//", p"//trim(integer_text(int(concerned(k), i8)))
         end do
         if (size(concerned) > most_names) then
            names = names//" and "//trim(integer_text(int(size(concerned) - most_names, &
                                                          i8)))//" more"
         end if
         k = index(text, names_mark)
         status%message = text
         if (k > 0) status%message = text(:k - 1)//names(3:)//text(k + 1:)
      end associate
   end function status_of

   !> Null if the fit has no result.
   function record_of(fit) result(record)
      type(fit_result), intent(in), target :: fit
      type(fit_record), pointer :: record

      record => null()
      if (allocated(fit%record)) record => fit%record
   end function record_of

   !> Whether there is a result, and no fault.
   elemental logical function ok(self)
      class(fit_result), intent(in) :: self
      ok = self%status%ok() .and. allocated(self%values)
   end function ok

   !> The shortest decimal that reads back as the j-th value.
   function text(self, j)
      class(fit_result), intent(in) :: self
      integer, intent(in) :: j
      character(len=:), allocatable :: text
      type(callers_flags) :: flags

      call flags%hold()
      text = ""
      if (.not. allocated(self%values)) return
      if (j >= 1 .and. j <= size(self%values)) text = trim(decimal_text(self%values(j)))
   end function text

   !> The significant digits in all the values that are neither fixed nor tied.
   integer function count_digits(self)
      class(fit_result), intent(in) :: self
      type(callers_flags) :: flags

      call flags%hold()
      count_digits = 0
      if (.not. allocated(self%record)) return
      associate (roles => self%record%solution%roles)
         count_digits = sum(significant_digits(self%values), &
                            roles /= role_fixed .and. roles /= role_tied)
      end associate
   end function count_digits

   subroutine form_correlation(found, correlation)
      type(solution), intent(in) :: found
      real(dp), allocatable, intent(out) :: correlation(:, :)
      integer :: failed
      type(callers_flags) :: flags

      call flags%hold()
      allocate (correlation(size(found%values), size(found%values)), stat=failed)
      if (failed == 0) call found%find_correlation(correlation)
      if (failed /= 0) allocate (correlation(0, 0))
   end subroutine form_correlation

   !> The correlation matrix; empty if there is no result, or no memory for it.
   function correlations(self)
      class(fit_result), intent(in) :: self
      real(dp), allocatable :: correlations(:, :)

      if (allocated(self%record)) call form_correlation(self%record%solution, correlations)
      if (.not. allocated(self%record)) allocate (correlations(0, 0))
   end function correlations

   !> Likewise.
   function covariance(self)
      class(fit_result), intent(in) :: self
      real(dp), allocatable :: covariance(:, :)
      type(callers_flags) :: flags

      call flags%hold()
      covariance = self%correlations()
      if (size(covariance) > 0) call to_covariance(self%stderr, self%at_bound, covariance)
   end function covariance

   !> The errors of a quantity with this gradient; NaN if that has the wrong size.
   subroutine propagate(self, gradient, stderr, uncertainty)
      class(fit_result), intent(in) :: self
      real(dp), intent(in) :: gradient(:)
      real(dp), intent(out), optional :: stderr, uncertainty
      real(dp), allocatable :: components(:, :), row(:, :)
      type(sparse_rows) :: listed
      real(dp) :: errors(1), coverage
      type(callers_flags) :: flags

      call flags%hold()
      errors = nan
      coverage = nan
      if (allocated(self%record)) then
         associate (found => self%record%solution)
            coverage = found%coverage
            if (size(gradient) == size(found%values)) then
               row = reshape(gradient, [1, size(gradient)])
               if (allocated(found%root)) then
                  allocate (components(1, size(found%root, 2)))
                  call propagate_errors(found%root, found%null_space, found%scale, row, &
                     components, errors)
               else
                  call propagate_rows(found%root_rows, found%null_rows, found%scale, &
                     nonzeros_of(row), listed, errors)
               end if
               if (errors(1) == 0 .and. any(gradient /= 0 .and. self%stderr /= 0)) errors = nan
            end if
         end associate
      end if
      if (present(stderr)) stderr = errors(1)
      if (present(uncertainty)) uncertainty = coverage*errors(1)
   end subroutine propagate

   !> Print the result, by default on standard output and with the names p1, p2, ...
   subroutine report(self, names, unit)
      class(fit_result), intent(in) :: self
      character(len=*), intent(in), optional :: names(:)
      integer, intent(in), optional :: unit
      character(len=*), parameter :: remarks(0:5) = [character(len=12) :: "", "fixed", "tied", &
                                                     "at a bound", "undetermined", "undetermined"]
      real(dp), parameter :: strong = 0.95_dp  ! correlation: the Practical Guide's threshold
      integer, parameter :: most_pairs = 6  ! so that the report stays on a screen
      integer :: out, io, i, j, shown
      type(callers_flags) :: flags

      call flags%hold()
      out = output_unit
      if (present(unit)) out = unit
      if (self%status%message /= "") write (out, "(a)", iostat=io) trim(self%status%message)
      if (.not. allocated(self%record)) return
      write (out, "(i0, ' data used, ', i0, ' degrees of freedom', /)", iostat=io) self%n_data, &
         self%dof
      write (out, "(a, t18, a, t42, f5.1, a)", iostat=io) "parameter", "value", &
         100*self%record%errors%confidence, "% uncertainty  sensitivity"
      do j = 1, size(self%values)
         write (out, "(a, 1x, a24, es19.1, es13.1, a)", iostat=io) name(j)// &
            repeat(" ", max(0, 16 - len(name(j)))), &
            decimal_text(self%values(j)), self%uncertainty(j), self%sensitivity(j), &
            trim("  "//remarks(self%record%solution%roles(j)))
      end do
      write (out, "(/, 'DSE =', es10.3)", iostat=io) self%dse
      if (is_finite(self%p_value)) then
         write (out, "('Goodness of fit: p =', es9.2)", iostat=io) self%p_value
      end if
      if (allocated(self%noise_names)) then
         write (out, "(('Noise: ', a, ' =', es11.3, ', standard error', es9.1))", iostat=io) &
            (trim(self%noise_names(j)), self%noise_values(j), self%noise_stderr(j), &
             j=1, size(self%noise_names))
      end if
      if (self%record%errors%absolute_sigma) then
         write (out, "(a)", iostat=io) "Errors take sigma as absolute."
      else if (self%record%errors%has_fitted_sigma) then
         write (out, "(a)", iostat=io) "Errors take sigma as it was fitted."
      else
         write (out, "(a)", iostat=io) "Errors are scaled by the DSE."
      end if
      if (self%record%solution%searched) then
         write (out, "(a)", iostat=io) "Starting values were found by a search."
      end if
      if (self%rounded) then
         write (out, "('Rounded to ', i0, ' digits; DSE', es10.3, ' before,', es10.3, ' after.')", &
                iostat=io) &
            self%digits(), self%record%solution%dse, self%dse
      end if
      if (.not. allocated(self%correlation)) return
      shown = 0
      do j = 1, size(self%correlation, 2)
         do i = 1, j - 1
            if (.not. abs(self%correlation(i, j)) >= strong) cycle
            shown = shown + 1
            if (shown > most_pairs) cycle
            write (out, "('Strongly correlated: ', a, ' and ', a, sp, f8.4)", iostat=io) &
               name(i), name(j), self%correlation(i, j)
         end do
      end do
      if (shown > most_pairs) then
         write (out, "('and ', i0, ' more pairs')", iostat=io) shown - most_pairs
      end if

   contains

      function name(k)
         integer, intent(in) :: k
         character(len=:), allocatable :: name

         name = "p"//trim(integer_text(int(k, i8)))
         if (.not. present(names)) return
         if (k <= size(names)) name = trim(names(k))
      end function name

   end subroutine report

end module srrfit_results
