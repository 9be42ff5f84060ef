!> A sigma that is a formula in the data's columns and in the fitted value of the model.
module srrfit_sigma_rule
   use srrfit_base, only: dp, i8, is_finite, select_smallest
   use srrfit_formula_source, only: formula_source
   implicit none
   private
   public :: sigma_rule

   !> Of the median: the least sigma from the data alone.
   real(dp), parameter :: least_share = 0.1_dp

   !> The rule must stay where it is once it has been compiled.
   type :: sigma_rule
      integer(i8) :: unsound_row = 0  !< the first for which the last renewal gave no valid sigma
      real(dp) :: unsound_value = 0
      type(formula_source), private :: source
      real(dp), allocatable, private :: columns(:, :)
      integer, private :: n_fitted = 1
   contains
      procedure :: compile, begin, renew
   end type sigma_rule

contains

   !> The first n_fitted columns are filled with the fitted values. Complex data have two: their
   !> rows are the real parts and then the imaginary ones, and each row is given both.
   subroutine compile(self, code, constants, columns, n_fitted)
      class(sigma_rule), intent(inout), target :: self
      integer, intent(in) :: code(:, :), n_fitted
      real(dp), intent(in) :: constants(:), columns(:, :)

      self%columns = columns
      self%n_fitted = n_fitted
      call self%source%compile(code, constants, 0, self%columns)
   end subroutine compile

   !> Before any fit, the data stand in for the fitted values. One that happens to be near zero must
   !> not get most of the weight. An infinite sigma stays as it is.
   subroutine begin(self, y, sigma)
      class(sigma_rule), intent(inout) :: self
      real(dp), intent(in) :: y(:)
      real(dp), intent(inout) :: sigma(:)
      real(dp), allocatable :: found(:), sound(:)
      real(dp) :: usual

      found = abs(evaluated(self, y))
      sound = pack(found, found > 0 .and. is_finite(found) .and. is_finite(sigma))
      usual = 1
      if (size(sound) > 0) then
         call select_smallest(sound, size(sound, kind=i8)/2 + 1)
         usual = sound(size(sound, kind=i8)/2 + 1)
      end if
      found = merge(max(found, least_share*usual), usual, found > 0 .and. is_finite(found))
      where (is_finite(sigma)) sigma = found
   end subroutine begin

   !> Give each datum in use its sigma for these fitted values. Where the formula gives none, the
   !> datum keeps its own, since the fit may yet move away from there.
   subroutine renew(self, fitted, sigma)
      class(sigma_rule), intent(inout) :: self
      real(dp), intent(in) :: fitted(:)
      real(dp), intent(inout) :: sigma(:)
      real(dp), allocatable :: found(:)
      integer(i8) :: i

      found = evaluated(self, fitted)
      self%unsound_row = 0
      do i = size(found, kind=i8), 1, -1
         if (.not. is_finite(sigma(i))) cycle
         if (found(i) >= tiny(found) .and. is_finite(found(i))) then
            sigma(i) = found(i)
         else
            self%unsound_row = i
            self%unsound_value = found(i)
         end if
      end do
   end subroutine renew

   function evaluated(self, fitted) result(sigma)
      type(sigma_rule), intent(inout) :: self
      real(dp), intent(in) :: fitted(:)
      real(dp), allocatable :: sigma(:)
      integer(i8) :: n
      integer :: k, copy

      n = size(fitted, kind=i8)/self%n_fitted
      do k = 1, self%n_fitted
         do copy = 0, self%n_fitted - 1
            self%columns(copy*n + 1:(copy + 1)*n, k) = fitted((k - 1)*n + 1:k*n)
         end do
      end do
      allocate (sigma(size(fitted, kind=i8)))
      call self%source%tabulate([real(dp) ::], [integer ::], sigma)
   end function evaluated

end module srrfit_sigma_rule
