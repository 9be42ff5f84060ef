!> Derivatives of a noisy function, by central differences over long steps that move several
!> parameters at once. Evaluate the model at the differencer's probe and call tell, until finished.
module srrfit_wide_differences
   use srrfit_base, only: dp, is_finite
   use srrfit_differences, only: differencer
   implicit none
   private
   public :: wide_differencer

   !> The relative error of the columns, for judging the rank. It allows only for rounding, since a
   !> direction that the noise hides is made exactly singular.
   real(dp), parameter, public :: wide_error = 1e-10_dp
   real(dp), parameter :: hidden = 2.5_dp  !< times the noise, which alone gives a difference of 1.4
   real(dp), parameter :: retreat = 0.25_dp  !< of a step at which the model was not finite
   integer, parameter :: most_retreats = 4

   type :: wide_differencer
      logical :: finished = .true.
      real(dp), allocatable, private :: axes(:, :), ahead(:)
      integer, allocatable, private :: columns(:)
      real(dp), private :: noise = 0
      integer, private :: axis = 0, retreats = 0
   contains
      procedure :: begin, tell
   end type wide_differencer

contains

   !> The steps are the columns of an upper triangle, and noise is a weighted norm. The differencer
   !> must have made a Jacobian by these columns before, and it receives the new one.
   subroutine begin(self, differences, point, columns, lower, upper, axes, noise)
      class(wide_differencer), intent(out) :: self
      type(differencer), intent(inout) :: differences
      real(dp), intent(in) :: point(:), lower(:), upper(:), axes(:, :), noise
      integer, intent(in) :: columns(:)

      self%finished = .false.
      self%columns = columns
      self%axes = axes
      self%noise = noise
      self%axis = 1
      call differences%stand_at(point, columns, lower, upper)
      call differences%probe_along(axes(:, 1))
   end subroutine begin

   !> Take the model's values at the probe.
   subroutine tell(self, differences, values)
      class(wide_differencer), intent(inout) :: self
      type(differencer), intent(inout) :: differences
      real(dp), intent(in) :: values(:)
      real(dp) :: change

      associate (k => self%axis, jacobian => differences%jacobian)
         if (.not. allocated(self%ahead)) then
            self%ahead = differences%probe(self%columns)
            jacobian(:, k) = values
            call differences%probe_along(-self%axes(:, k))
            return
         end if
         jacobian(:, k) = jacobian(:, k) - values
         change = differences%size_of(jacobian(:, k))
         if (.not. is_finite(change) .and. self%retreats < most_retreats) then
            self%retreats = self%retreats + 1
            self%axes(:, k) = retreat*self%axes(:, k)
         else
            if (change < hidden*self%noise) jacobian(:, k) = 0
            associate (way => self%ahead - differences%probe(self%columns))
               jacobian(:, k) = jacobian(:, k) - matmul(jacobian(:, :k - 1), way(:k - 1))
               if (way(k) /= 0) jacobian(:, k) = jacobian(:, k)/way(k)
               if (way(k) == 0) jacobian(:, k) = 0
            end associate
            self%retreats = 0
            k = k + 1
         end if
      end associate
      deallocate (self%ahead)
      self%finished = self%axis > size(self%columns)
      if (.not. self%finished) call differences%probe_along(self%axes(:, self%axis))
   end subroutine tell

end module srrfit_wide_differences
