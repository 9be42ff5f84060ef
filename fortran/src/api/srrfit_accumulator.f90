!> A linear fit of rows that come in batches, in memory that does not grow.
module srrfit_accumulator
   use srrfit_base, only: dp, i8
   use srrfit_factor, only: triangular_factor
   use srrfit_fit, only: fit_task
   use srrfit_fitting, only: holdings, describe, run_linear
   use srrfit_flags, only: callers_flags
   use srrfit_memory, only: has_room, triangles_to_fold
   use srrfit_options, only: fit_options, fit_status, fit_out_of_memory, configure, check_count, &
                             refuse_if
   use srrfit_results, only: fit_result, publish, status_of
   use srrfit_settings, only: from_factor
   use srrfit_status, only: no_memory_text
   implicit none
   private
   public :: accumulator

   !> The first rows set the number of parameters. Rows that are refused change nothing but the
   !> status; if the caller takes no status, solve reports the fault instead.
   type :: accumulator
      type(triangular_factor), private :: factor
      type(fit_status), private :: unreported
      logical, private :: weighted = .false.
   contains
      generic :: add => add_rows, add_row
      procedure :: merge => merge_rows
      procedure :: solve, n_data
      procedure, private :: add_rows, add_row
   end type accumulator

contains

   subroutine add_rows(self, design, y, sigma, status)
      class(accumulator), intent(inout) :: self
      real(dp), intent(in), contiguous, target :: design(:, :), y(:)
      real(dp), intent(in), contiguous, target, optional :: sigma(:)
      type(fit_status), intent(out), optional :: status
      type(holdings), target :: held
      type(fit_task) :: task
      type(fit_status) :: outcome
      type(callers_flags) :: flags

      call flags%hold()
      call check_width(self, size(design, 2), outcome)
      call configure(task, size(design, 2), status=outcome)
      call describe(task, held, outcome, y, sigma, design, with_residuals=.false.)
      task%only_folds = .true.
      if (outcome%ok()) task%linear_factor = self%factor
      call run_linear(task, outcome, design=design)
      if (outcome%ok()) outcome = status_of(task)
      if (outcome%ok()) then
         call task%linear_factor%move_to(self%factor)
         self%weighted = self%weighted .or. present(sigma)
      end if
      call tell(self, outcome, status)
   end subroutine add_rows

   subroutine add_row(self, row, y, sigma, status)
      class(accumulator), intent(inout) :: self
      real(dp), intent(in) :: row(:), y
      real(dp), intent(in), optional :: sigma
      type(fit_status), intent(out), optional :: status

      if (present(sigma)) then
         call self%add_rows(reshape(row, [1, size(row)]), [y], [sigma], status)
      else
         call self%add_rows(reshape(row, [1, size(row)]), [y], status=status)
      end if
   end subroutine add_row

   !> Add all the rows of another accumulator.
   subroutine merge_rows(self, other, status)
      class(accumulator), intent(inout) :: self
      type(accumulator), intent(in) :: other
      type(fit_status), intent(out), optional :: status
      type(fit_status) :: outcome
      type(callers_flags) :: flags

      call flags%hold()
      outcome = other%unreported
      if (allocated(other%factor%r)) then
         call check_width(self, other%factor%n_columns(), outcome)
         if (outcome%ok()) then
            if (.not. allocated(self%factor%r)) call self%factor%reset(other%factor%n_columns())
            call self%factor%absorb(other%factor)
            self%weighted = self%weighted .or. other%weighted
         end if
      end if
      call tell(self, outcome, status)
   end subroutine merge_rows

   !> The fit of the rows so far. start gives the values of fixed parameters.
   subroutine solve(self, fit, options, start)
      class(accumulator), intent(in) :: self
      type(fit_result), intent(out) :: fit
      type(fit_options), intent(in), optional :: options
      real(dp), intent(in), optional :: start(:)
      type(fit_task) :: task
      type(callers_flags) :: flags

      call flags%hold()
      fit%status = self%unreported
      call refuse_if(self%factor%n_rows == 0, "the accumulator has no data", fit%status)
      if (present(options)) then
         call refuse_if(options%autocorrelation .or. allocated(options%times) .or. &
                        allocated(options%trials) .or. options%sigma_formula /= "", &
                        "this noise needs the data, which an accumulator does not keep", fit%status)
      end if
      if (fit%status%ok()) call check_width(self, self%factor%n_columns(), fit%status)
      if (.not. fit%status%ok()) return
      call configure(task, self%factor%n_columns(), options, fit%status)
      task%linear_factor = self%factor
      task%settings%supply = from_factor
      task%weighted = self%weighted
      call run_linear(task, fit%status, start)
      if (fit%status%ok()) call publish(task, fit)
   end subroutine solve

   !> The data added so far.
   pure integer(i8) function n_data(self)
      class(accumulator), intent(in) :: self
      n_data = self%factor%n_rows
   end function n_data

   subroutine check_width(self, m, status)
      type(accumulator), intent(in) :: self
      integer, intent(in) :: m
      type(fit_status), intent(inout) :: status

      call check_count(m, status)
      if (status%ok()) then
         if (.not. has_room(m, triangles_to_fold)) status = &
            fit_status(fit_out_of_memory, no_memory_text)
      end if
      if (.not. allocated(self%factor%r)) return
      call refuse_if(m /= self%factor%n_columns(), &
                     "the rows differ in length from the earlier ones", status)
   end subroutine check_width

   subroutine tell(self, outcome, status)
      type(accumulator), intent(inout) :: self
      type(fit_status), intent(in) :: outcome
      type(fit_status), intent(out), optional :: status

      if (present(status)) then
         status = outcome
      else if (self%unreported%ok()) then
         self%unreported = outcome
      end if
   end subroutine tell

end module srrfit_accumulator
