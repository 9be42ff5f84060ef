!> Sequential rounding and refitting, on the factor: Le Roy (1998), sections IV and V.
!> A linear fit needs nothing else. A nonlinear one gives a new factor after each parameter.
module srrfit_srr
   use srrfit_base, only: dp, i8, eps, noise_margin, norm
   use srrfit_decimal, only: round_at
   use srrfit_factor, only: triangular_factor, forward_substitute
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_rank, only: row_norms
   use srrfit_solution, only: error_model, sensitivity_share
   implicit none
   private
   public :: rounding_rule, rounder

   real(dp), parameter :: papers_confidence = 0.95_dp  !< whatever the fit's, so that digits compare

   type :: rounding_rule
      logical :: last_first = .false.  !< otherwise the largest relative uncertainty goes first
      integer :: digit = 1
      !> NLLSSRR's variant: a value under half its uncertainty becomes 0, and the last parameter is
      !> rounded at its sensitivity only if it is the only one.
      logical :: drop_insignificant = .false.
   end type rounding_rule

   type :: rounder
      type(rounding_rule) :: rule
      logical :: absolute_sigma = .false.
      integer :: n_priors = 0
      real(dp) :: noise_floor = 0  !< for an exact fit, what stands in for the scatter
      real(dp), allocatable :: lower(:), upper(:)  !< of every parameter
      real(dp), allocatable :: origin(:)  !< the point that the factor's steps are measured from
      integer, allocatable :: free(:)  !< the parameter in each column of the factor
      type(triangular_factor) :: factor
      real(dp), allocatable :: inverse(:, :)
   contains
      procedure :: adopt, values, next_to_round, rounded_value, misfit_with, hold, stand_still, &
         find_noise_floor
   end type rounder

contains

   !> Go on from a factor of these free parameters, whose steps are measured from origin.
   subroutine adopt(self, factor, free, origin)
      class(rounder), intent(inout) :: self
      type(triangular_factor), intent(in) :: factor
      integer, intent(in) :: free(:)
      real(dp), intent(in) :: origin(:)
      type(kernel_set) :: kernels

      self%factor = factor
      if (allocated(self%factor%unweighted)) deallocate (self%factor%unweighted)
      self%free = free
      self%origin = origin
      if (allocated(self%inverse)) deallocate (self%inverse)
      allocate (self%inverse(size(free), size(free)))
      kernels = best_kernels()
      call kernels%invert(size(free), size(free) + 1, factor%r, self%inverse)
   end subroutine adopt

   !> The best values with the rounded ones held. Solving the reduced factor is eq. 6.
   pure function values(self)
      class(rounder), intent(in) :: self
      real(dp) :: values(size(self%origin))

      values = self%origin
      values(self%free) = values(self%free) + self%factor%step()
      values = max(self%lower, min(self%upper, values))
   end function values

   !> The column of the factor whose turn it is.
   pure integer function next_to_round(self) result(column)
      class(rounder), intent(in) :: self
      real(dp) :: current(size(self%origin))

      column = size(self%free)
      if (self%rule%last_first) return
      current = self%values()
      column = max(1, minloc(abs(current(self%free))/row_norms(self%inverse), dim=1))
   end function next_to_round

   !> The root of V(column, column).
   pure real(dp) function spread_of(self, column)
      type(rounder), intent(in) :: self
      integer, intent(in) :: column
      real(dp) :: row(size(self%free))

      row = 0
      row(column) = self%factor%r(column, column)
      call forward_substitute(self%factor%r(column:, column:), row(column:))
      spread_of = norm(row)/abs(self%factor%r(column, column))
   end function spread_of

   !> The decimal that the rule gives this column's parameter, or one with more digits.
   pure real(dp) function rounded_value(self, column, extra_digits) result(rounded)
      class(rounder), intent(in) :: self
      integer, intent(in) :: column, extra_digits
      real(dp) :: current(size(self%origin)), scale, stderr, uncertainty, width, sensitivity
      type(error_model) :: errors
      integer(i8) :: dof
      integer :: j

      j = self%free(column)
      current = self%values()
      errors = error_model(self%absolute_sigma, papers_confidence)
      dof = max(1_i8, self%factor%n_rows + self%n_priors - size(self%free))
      scale = max(errors%scale(self%factor%rest(), dof), self%noise_floor)
      stderr = scale*spread_of(self, column)
      uncertainty = errors%coverage(dof)*stderr
      width = uncertainty
      if (size(self%free) == 1 .and. &
          (size(current) == 1 .or. .not. self%rule%drop_insignificant)) then
         sensitivity = sensitivity_share*sqrt(real(self%factor%n_rows, dp))*stderr  ! eq. 5
         if (sensitivity < stderr .and. self%noise_floor == 0) width = sensitivity
      end if
      rounded = round_at(current(j), width, self%rule%digit + extra_digits, self%lower(j), &
                         self%upper(j))
      if (self%rule%drop_insignificant .and. abs(current(j)) < uncertainty/2) then
         if (self%lower(j) <= 0 .and. self%upper(j) >= 0 .and. extra_digits == 0) rounded = 0
      end if
   end function rounded_value

   !> The root of chi2 with this column's parameter at a value and the rest refitted, if linear.
   pure real(dp) function misfit_with(self, column, value)
      class(rounder), intent(in) :: self
      integer, intent(in) :: column
      real(dp), intent(in) :: value
      real(dp) :: step(size(self%free))

      step = self%factor%step()
      misfit_with = norm([self%factor%rest(), &
                          (value - self%origin(self%free(column)) - step(column)) &
                          /spread_of(self, column)])
   end function misfit_with

   !> Take the origin for the minimum.
   pure subroutine stand_still(self)
      class(rounder), intent(inout) :: self

      associate (last => size(self%free) + 1)
         self%factor%r(last, last) = self%factor%total()
         self%factor%r(:last - 1, last) = 0
      end associate
   end subroutine stand_still

   !> Fix this column's parameter at a value.
   subroutine hold(self, column, value)
      class(rounder), intent(inout) :: self
      integer, intent(in) :: column
      real(dp), intent(in) :: value

      call self%factor%hold(column, value - self%origin(self%free(column)), self%inverse)
      self%origin(self%free(column)) = value
      self%free = [self%free(:column - 1), self%free(column + 1:)]
   end subroutine hold

   !> An exact fit has no scatter but rounding errors, and those need not average out over the data.
   subroutine find_noise_floor(self)
      class(rounder), intent(inout) :: self
      real(dp) :: noise

      noise = noise_margin*eps*norm(self%factor%column_norms()*self%origin(self%free))
      self%noise_floor = merge(noise, 0.0_dp, &
                               self%factor%rest() <= noise/4 .and. .not. self%absolute_sigma)
   end subroutine find_noise_floor

end module srrfit_srr
