!> The result that a Fortran program gets, and what can be done with it without the data.
module srrfit_results
   use, intrinsic :: iso_fortran_env, only: output_unit
   use srrfit_base, only: dp, i8, nan, is_finite, integer_text
   use srrfit_decimal, only: decimal_text, significant_digits
   use srrfit_distributions, only: chi2_tail
   use srrfit_factor, only: triangular_factor
   use srrfit_options, only: fit_options, fit_status, fit_not_converged, fit_undetermined
   use srrfit_solution, only: solution, propagate_errors, role_fixed, role_tied, role_at_bound
   use srrfit_solver, only: converged, out_of_cycles, stalled, runs_away, unsettled
   implicit none
   private
   public :: fit_result, fit_record, publish, publish_rounded, record_of, solver_verdict

   !> What rounding and propagation need to know.
   type :: fit_record
      type(solution) :: solution  !< unrounded
      type(fit_options) :: options
      type(triangular_factor) :: linear_factor  !< of every parameter, if the model is linear
      real(dp) :: robust_scale = 1, prior_unit = 1
      logical :: weighted = .false.
   end type fit_record

   !> The arrays are allocated unless the status is fit_bad_input.
   type :: fit_result
      type(fit_status) :: status
      real(dp), allocatable :: values(:), stderr(:), uncertainty(:), sensitivity(:)
      real(dp), allocatable :: correlation(:, :)
      real(dp), allocatable :: residuals(:)  !< observed - calculated, where the data were at hand
      logical, allocatable :: undetermined(:), at_bound(:)
      integer(i8) :: n_data = 0, dof = 0
      real(dp) :: chi2 = nan, dse = nan
      real(dp) :: p_value = nan  !< NaN if no sigma was given
      integer :: cycles = 0
      type(fit_record), allocatable, private :: record
      logical, private :: rounded = .false.
   contains
      procedure :: ok, text, digits => count_digits, covariance, propagate, report
   end type fit_result

contains

   !> Fill a result from a record, which moves into it.
   subroutine publish(record, fit)
      type(fit_record), allocatable, intent(inout) :: record
      type(fit_result), intent(inout) :: fit
      integer :: first

      associate (found => record%solution)
         fit%values = found%values
         fit%stderr = found%stderr
         fit%uncertainty = found%uncertainty
         fit%sensitivity = found%sensitivity
         call move_alloc(found%correlation, fit%correlation)
         fit%undetermined = any(found%null_space /= 0, dim=2)
         fit%at_bound = found%roles == role_at_bound
         fit%n_data = found%n_data
         fit%dof = found%dof
         fit%chi2 = found%chi2
         fit%dse = found%dse
         if (record%weighted) fit%p_value = found%p_value
      end associate
      call move_alloc(record, fit%record)
      if (.not. fit%ok()) return
      if (any(fit%undetermined)) then
         first = maxloc(merge(1, 0, fit%undetermined), dim=1)
         fit%status = fit_status(fit_undetermined, &
                                 "the problem is singular: the data do not determine " &
                                 //trim(integer_text(count(fit%undetermined, kind=i8))) &
                                 //" of the parameters, first number "// &
                                    integer_text(int(first, i8)))
      else if (.not. is_finite(fit%record%solution%scale)) then
         fit%status = fit_status(fit_undetermined, &
                                 "there are as many parameters as data, so the errors are NaN")
      end if
   end subroutine publish

   subroutine publish_rounded(values, misfit, over_budget, fit)
      real(dp), intent(in) :: values(:), misfit
      logical, intent(in) :: over_budget
      type(fit_result), intent(inout) :: fit
      integer :: io

      fit%rounded = .true.
      fit%values = values
      fit%chi2 = misfit**2
      if (fit%dof > 0) fit%dse = misfit/sqrt(real(fit%dof, dp))
      if (is_finite(fit%p_value)) fit%p_value = chi2_tail(fit%chi2, fit%dof)
      if (.not. fit%ok()) return
      fit%status%message = ""
      if (over_budget) then
         write (fit%status%message, "(a, es10.3, a, es10.3, a)", iostat=io) &
            "this rounding spoils the fit: the DSE is", fit%record%solution%dse, " before and", &
            fit%dse, " after; take more digits, or plain SRR"
      end if
   end subroutine publish_rounded

   !> Null if the fit has no result.
   function record_of(fit) result(record)
      type(fit_result), intent(in), target :: fit
      type(fit_record), pointer :: record

      record => null()
      if (allocated(fit%record)) record => fit%record
   end function record_of

   type(fit_status) function solver_verdict(outcome) result(status)
      integer, intent(in) :: outcome

      status%code = fit_not_converged
      select case (outcome)
      case (converged)
         status = fit_status()
      case (out_of_cycles)
         status%message = "the fit did not converge in the cycles allowed"
      case (stalled)
         status%message = &
            "the fit did not converge: it stalled; check the start and any derivatives"
      case (runs_away)
         status%message = "the fit did not converge: parameters grow without limit"
      case (unsettled)
         status%message = "the fit did not converge: the weights never settle"
      case default
         status%message = &
            "the fit did not converge: no parameter has an effect, or the model is not finite"
      end select
   end function solver_verdict

   elemental logical function ok(self)
      class(fit_result), intent(in) :: self
      ok = self%status%ok() .and. allocated(self%values)
   end function ok

   !> The shortest decimal that reads back as the j-th value.
   function text(self, j)
      class(fit_result), intent(in) :: self
      integer, intent(in) :: j
      character(len=:), allocatable :: text

      text = ""
      if (.not. allocated(self%values)) return
      if (j >= 1 .and. j <= size(self%values)) text = trim(decimal_text(self%values(j)))
   end function text

   !> The significant digits in all the values that are neither fixed nor tied.
   integer function count_digits(self)
      class(fit_result), intent(in) :: self

      count_digits = 0
      if (.not. allocated(self%record)) return
      associate (roles => self%record%solution%roles)
         count_digits = sum(significant_digits(self%values), &
                            roles /= role_fixed .and. roles /= role_tied)
      end associate
   end function count_digits

   function covariance(self)
      class(fit_result), intent(in) :: self
      real(dp), allocatable :: covariance(:, :), stderr(:)
      integer :: j

      allocate (covariance(0, 0))
      if (.not. allocated(self%record)) return
      stderr = merge(0.0_dp, self%stderr, self%at_bound)
      covariance = self%correlation
      do j = 1, size(stderr)
         covariance(:, j) = covariance(:, j)*stderr*stderr(j)
         covariance(j, j) = self%stderr(j)**2
      end do
   end function covariance

   !> The errors of a quantity with this gradient; NaN if that has the wrong size.
   subroutine propagate(self, gradient, stderr, uncertainty)
      class(fit_result), intent(in) :: self
      real(dp), intent(in) :: gradient(:)
      real(dp), intent(out), optional :: stderr, uncertainty
      real(dp), allocatable :: components(:, :)
      real(dp) :: errors(1), coverage

      errors = nan
      coverage = nan
      if (allocated(self%record)) then
         associate (found => self%record%solution)
            coverage = found%coverage
            allocate (components(1, size(found%root, 2)))
            if (size(gradient) == size(found%values)) then
               call propagate_errors(found%root, found%null_space, found%scale, &
                                     reshape(gradient, [1, size(gradient)]), components, errors)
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
      integer :: out, io, i, j, shown

      out = output_unit
      if (present(unit)) out = unit
      if (self%status%message /= "") write (out, "(a)", iostat=io) trim(self%status%message)
      if (.not. allocated(self%record)) return
      write (out, "(i0, ' data used, ', i0, ' degrees of freedom', /)", iostat=io) self%n_data, &
         self%dof
      write (out, "(a, t18, a, t42, f5.1, a)", iostat=io) "parameter", "value", &
         100*self%record%options%confidence, "% uncertainty  sensitivity"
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
      if (self%record%options%absolute_sigma) then
         write (out, "(a)", iostat=io) "Errors take sigma as absolute."
      else
         write (out, "(a)", iostat=io) "Errors are scaled by the DSE."
      end if
      if (self%rounded) then
         write (out, "('Rounded to ', i0, ' digits; DSE', es10.3, ' before,', es10.3, ' after.')", &
                iostat=io) &
            self%digits(), self%record%solution%dse, self%dse
      end if
      shown = 0
      do j = 1, size(self%values)
         do i = 1, j - 1
            if (.not. abs(self%correlation(i, j)) >= 0.95_dp) cycle
            shown = shown + 1
            if (shown > 6) cycle
            write (out, "('Strongly correlated: ', a, ' and ', a, sp, f8.4)", iostat=io) &
               name(i), name(j), self%correlation(i, j)
         end do
      end do
      if (shown > 6) write (out, "('and ', i0, ' more pairs')", iostat=io) shown - 6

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
