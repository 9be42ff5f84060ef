!> A sigma that is a formula in the data's columns, in the fitted value of the model, and in any
!> parameters of the noise.
module srrfit_sigma_rule
   use srrfit_base, only: dp, i8, is_finite, select_smallest
   use srrfit_formula_source, only: formula_source
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: sigma_rule

   !> Of the median: the least sigma from the data alone.
   real(dp), parameter :: least_share = 0.1_dp

   !> The rule must stay where it is once it has been compiled.
   type :: sigma_rule
      integer(i8) :: unsound_row = 0  !< the first for which the last renewal gave no valid sigma
      real(dp) :: unsound_value = 0
      real(dp), allocatable :: values(:)  !< of the noise's parameters
      type(formula_source), private :: source
      real(dp), allocatable, private :: columns(:, :)
      integer, private :: n_fitted = 1
   contains
      procedure :: compile, begin, take_fitted, write_sigma, has_parameters, are_signed
   end type sigma_rule

contains

   !> The first n_fitted columns are filled with the fitted values. Complex data have two: their
   !> rows are the real parts and then the imaginary ones, and each row is given both.
   subroutine compile(self, code, constants, columns, n_fitted, n_parameters)
      class(sigma_rule), intent(inout), target :: self
      integer, intent(in) :: code(:, :), n_fitted, n_parameters
      real(dp), intent(in) :: constants(:), columns(:, :)

      self%columns = columns
      self%n_fitted = n_fitted
      self%values = spread(1.0_dp, 1, n_parameters)
      call self%source%compile(code, constants, n_parameters, self%columns)
   end subroutine compile

   !> Whether the formula has any.
   pure logical function has_parameters(self)
      class(sigma_rule), intent(in) :: self
      has_parameters = any(self%source%formula%parameters_used())
   end function has_parameters

   !> Whether each of so many parameters can be negative, as an exponent can. The others are sizes.
   pure function are_signed(self, n)
      class(sigma_rule), intent(in) :: self
      integer, intent(in) :: n
      logical :: are_signed(n), is_within(0:self%source%formula%root)
      integer :: k, first, i

      are_signed = .false.
      is_within = .false.
      do k = ubound(is_within, 1), 1, -1
         associate (node => self%source%formula%nodes(:, k))
            if (node(1) == op_parameter) are_signed(node(2)) = is_within(k)
            select case (node(1))
            case (op_add, op_multiply, op_divide, op_hypot, op_sqrt, op_abs, op_minimum, &
               op_maximum, op_where)
               first = 4
            case (op_power); first = 2
            case default; first = 1
            end select
            do i = merge(1, first, is_within(k)), operand_count(node(1))
               is_within(node(i + 1)) = .true.
            end do
         end associate
      end do
   end function are_signed

   !> Before any fit, the data stand in for the fitted values. One that happens to be near zero must
   !> not get most of the weight. An infinite sigma stays as it is.
   subroutine begin(self, y, sigma)
      class(sigma_rule), intent(inout) :: self
      real(dp), intent(in) :: y(:)
      real(dp), intent(inout) :: sigma(:)
      real(dp), allocatable :: found(:), sound(:)
      real(dp) :: usual

      call self%take_fitted(y)
      found = abs(evaluated(self))
      sound = pack(found, found > 0 .and. is_finite(found) .and. is_finite(sigma))
      usual = 1
      if (size(sound) > 0) then
         call select_smallest(sound, size(sound, kind=i8)/2 + 1)
         usual = sound(size(sound, kind=i8)/2 + 1)
      end if
      found = merge(max(found, least_share*usual), usual, found > 0 .and. is_finite(found))
      where (is_finite(sigma)) sigma = found
   end subroutine begin

   !> Give each datum in use its sigma. Where the formula gives none, the
   !> datum keeps its own, since the fit may yet move away from there.
   subroutine write_sigma(self, sigma)
      class(sigma_rule), intent(inout) :: self
      real(dp), intent(inout) :: sigma(:)
      real(dp), allocatable :: found(:)
      integer(i8) :: i

      found = evaluated(self)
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
   end subroutine write_sigma

   !> Those that sigma is to follow.
   subroutine take_fitted(self, fitted)
      class(sigma_rule), intent(inout) :: self
      real(dp), intent(in) :: fitted(:)
      integer(i8) :: n
      integer :: k, copy

      n = size(fitted, kind=i8)/self%n_fitted
      do k = 1, self%n_fitted
         do copy = 0, self%n_fitted - 1
            self%columns(copy*n + 1:(copy + 1)*n, k) = fitted((k - 1)*n + 1:k*n)
         end do
      end do
   end subroutine take_fitted

   function evaluated(self) result(sigma)
      type(sigma_rule), intent(inout) :: self
      real(dp), allocatable :: sigma(:)

      allocate (sigma(size(self%columns, 1, kind=i8)))
      if (allocated(self%source%staged)) call self%source%staged%forget(self%source)
      call self%source%tabulate(self%values, [integer ::], sigma)
   end function evaluated

end module srrfit_sigma_rule
