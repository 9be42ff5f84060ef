!> Errors in x. Each datum's x is shifted to the point of the curve that is nearest in units of the
!> errors, which eliminates the shifts from an orthogonal distance regression (Boggs, Byrd and
!> Schnabel, 1987). The fit then sees a stand-in for the model, whose residual over sigma is that
!> distance. By reverse communication: evaluate the model at probe and tell, until finished.
module srrfit_shifts
   use srrfit_base, only: dp, i8, eps, is_finite
   use srrfit_kernels, only: kernel_set, best_kernels
   implicit none
   private
   public :: shifter, blur_of

   integer, parameter :: most_steps = 60  ! four are usual

   !> Arrays have a row for each datum.
   type :: shifter
      logical :: finished = .true.
      real(dp), allocatable :: probe(:, :)
      !> In the end: the stand-in, what its derivatives are of the model's at the probe, and the
      !> misses in y.
      real(dp), allocatable :: stand_in(:), scales(:), residuals(:)

      real(dp), allocatable, private :: x(:, :), sigma_x(:, :), units(:, :), y(:), sigma(:), &
          weights(:)
      real(dp), allocatable, private :: best(:, :), paths(:, :, :)  !< the state of step_shifts
      real(dp), allocatable, private :: centre(:, :), middle(:), slopes(:, :)  !< for differences
      integer, private :: steps = 0, calls = 0
   contains
      procedure :: begin, tell, tell_values
   end type shifter

contains

   !> The RMS error of x over its standard deviation, among the data in use, for the column in
   !> which that is greatest. It is 0 if x is exact.
   pure real(dp) function blur_of(x, sigma_x, sigma) result(blur)
      real(dp), intent(in) :: x(:, :), sigma_x(:, :), sigma(:)
      real(dp) :: mean, variation
      logical, allocatable :: used(:)
      integer :: k

      blur = 0
      allocate (used(size(x, 1)), source=.true.)
      if (size(sigma) == size(used)) used = is_finite(sigma)
      do k = 1, size(sigma_x, 2)
         mean = sum(x(:, k), used)/real(max(1_i8, count(used, kind=i8)), dp)
         variation = sum((x(:, k) - mean)**2, used)
         if (variation > 0) blur = max(blur, sqrt(sum(sigma_x(:, k)**2, used)/variation))
      end do
   end function blur_of

   !> A sigma_x of zero makes that x exact. An infinite sigma leaves the datum where it is.
   subroutine begin(self, x, sigma_x, y, sigma)
      class(shifter), intent(inout) :: self
      real(dp), intent(in) :: x(:, :), sigma_x(:, :)
      real(dp), intent(in), contiguous :: y(:), sigma(:)
      type(kernel_set) :: kernels

      associate (n => size(x, 1), k => size(x, 2))
         if (allocated(self%x)) then
            if (any(shape(self%x) /= shape(x))) call forget(self)
         end if
         if (.not. allocated(self%x)) then
            allocate (self%units(n, k), self%best(n, 5), self%paths(n, k, 3))
            allocate (self%weights(n), self%scales(n), self%residuals(n))
         end if
         self%x = x
         self%probe = self%x
         self%sigma_x = sigma_x
         self%y = y
         self%sigma = sigma
         kernels = best_kernels()
         call kernels%begin_shifts(n, k, sigma, self%weights, self%sigma_x, self%units, &
             self%best, self%paths)
      end associate
      self%steps = 0
      self%calls = 0
      self%finished = .false.
   end subroutine begin

   subroutine forget(self)
      type(shifter), intent(out) :: self
      self%finished = .true.
   end subroutine forget

   !> Take the model's values at the probe, and its derivatives by x.
   subroutine tell(self, values, slopes)
      class(shifter), intent(inout) :: self
      real(dp), intent(in), contiguous :: values(:), slopes(:, :)
      type(kernel_set) :: kernels

      if (self%steps == 0) self%stand_in = values
      self%steps = self%steps + 1
      self%finished = self%steps == most_steps
      kernels = best_kernels()
      call kernels%step_shifts(size(values), size(slopes, 2), self%x, self%y, self%weights, &
         self%sigma_x, self%units, values, slopes, self%best(:, 1), self%best(:, 2), &
         self%best(:, 3), self%best(:, 4), self%best(:, 5), self%paths(:, :, 1), &
         self%paths(:, :, 2), self%paths(:, :, 3), self%probe, self%finished)
      if (.not. self%finished) return
      call kernels%end_shifts(size(values), size(slopes, 2), self%y, self%sigma, self%best(:, 1), &
         self%best(:, 2), self%best(:, 3), self%best(:, 4), self%best(:, 5), &
         self%paths(:, :, 1), self%paths(:, :, 2), self%stand_in, self%scales, self%residuals)
   end subroutine tell

   !> Take the model's values alone. The derivatives by x are then central differences.
   subroutine tell_values(self, values)
      class(shifter), intent(inout) :: self
      real(dp), intent(in), contiguous :: values(:)
      real(dp), parameter :: of_error = 1e-3_dp, of_size = 1e3_dp*eps
      real(dp), dimension(size(values)) :: step, behind
      integer :: k

      if (self%calls == 0) then
         self%centre = self%probe
         self%middle = values
         self%slopes = self%probe
      else
         k = (self%calls + 1)/2
         step = (values - self%middle)/merge(self%probe(:, k) - self%centre(:, k), 1.0_dp, &
            self%units(:, k) > 0)
         if (mod(self%calls, 2) == 0) then  ! one side may be beyond the model's domain
            behind = merge(step, self%slopes(:, k), is_finite(step))
            step = (behind + merge(self%slopes(:, k), behind, is_finite(self%slopes(:, k))))/2
         end if
         self%slopes(:, k) = step
         self%probe = self%centre
      end if
      self%calls = mod(self%calls + 1, 2*size(self%probe, 2) + 1)
      if (self%calls == 0) then
         call self%tell((self%middle), (self%slopes))
         return
      end if
      k = (self%calls + 1)/2
      step = merge(max(of_error*self%sigma_x(:, k), of_size*abs(self%centre(:, k))), 0.0_dp, &
         self%units(:, k) > 0)
      self%probe(:, k) = self%centre(:, k) + merge(step, -step, mod(self%calls, 2) == 1)
   end subroutine tell_values

end module srrfit_shifts
