!> The statistics of a fit, all from its factor.
module srrfit_solution
   use srrfit_base, only: dp, i8, pi, nan, infinity, indices_of, is_finite, norm
   use srrfit_distributions, only: normal_factor, student_factor, chi2_tail
   use srrfit_factor, only: triangular_factor, fold_rows
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_operations, only: expm1, log1p
   use srrfit_rank, only: resolved_factor, row_norms
   use srrfit_whitening, only: cholesky
   implicit none
   private
   public :: solution, error_model, weight_history, summarise, propagate_errors, is_solved, &
             covariance_of, joint_region

   !> The role of a parameter. Of a dependent set, some stay in the factor (undetermined), and the
   !> others are held so that these can be solved for (redundant).
   character(len=*), parameter, public :: role_names(0:5) = [character(len=12) :: &
      "free", "fixed", "tied", "at_bound", "undetermined", "redundant"]
   integer, parameter, public :: role_free = 0, role_fixed = 1, role_tied = 2, role_at_bound = 3, &
                                 role_undetermined = 4, role_redundant = 5

   !> Of the scatter: how far all the parameters together may move the model. Le Roy (1998), eq. 4.
   real(dp), parameter, public :: sensitivity_share = 0.1_dp

   !> How errors follow from chi2.
   type :: error_model
      logical :: absolute_sigma = .false.
      real(dp) :: confidence = 0.95_dp
   contains
      procedure :: scale => error_scale
      procedure :: coverage
   end type error_model

   !> Where the weights in a factor came from, if not from sigma alone.
   type :: weight_history
      logical :: robust = .false.
      real(dp) :: variance_factor = 1  !< of the values, over what V gives them
      real(dp) :: scatter = nan  !< what stands in for the DSE, if anything
      real(dp), allocatable :: prior_width(:)  !< of every parameter; infinite for none
      real(dp) :: prior_unit = 1
   end type weight_history

   type :: solution
      real(dp), allocatable :: values(:), stderr(:), uncertainty(:), sensitivity(:)
      real(dp), allocatable :: correlation(:, :)
      integer, allocatable :: roles(:)
      integer(i8) :: n_data = 0, dof = 0
      real(dp) :: chi2 = nan, dse = nan, p_value = nan, scale = nan, coverage = nan
      type(triangular_factor) :: factor  !< of the solved parameters, with steps from values
      real(dp), allocatable :: root(:, :)  !< the covariance is scale^2 root root'
      real(dp), allocatable :: null_space(:, :)  !< directions that the data leave open
      real(dp) :: robust_scale = 1, prior_unit = 1  !< of the weights, which a refit must keep
      logical :: on_kink = .false., searched = .false.
   end type solution

contains

   !> Whether a parameter of this role has a column in the factor.
   elemental logical function is_solved(role)
      integer, intent(in) :: role
      is_solved = role == role_free .or. role == role_undetermined
   end function is_solved

   !> What multiplies the errors: the DSE, or 1 for an absolute sigma.
   pure real(dp) function error_scale(self, misfit, dof)
      class(error_model), intent(in) :: self
      real(dp), intent(in) :: misfit
      integer(i8), intent(in) :: dof

      error_scale = nan
      if (dof > 0) error_scale = misfit/sqrt(real(dof, dp))
      if (self%absolute_sigma) error_scale = 1
   end function error_scale

   !> The uncertainty in units of the standard error: Le Roy (1998), eq. 2.
   pure real(dp) function coverage(self, dof)
      class(error_model), intent(in) :: self
      integer(i8), intent(in) :: dof

      if (self%absolute_sigma) then
         coverage = normal_factor(self%confidence)
      else
         coverage = student_factor(self%confidence, dof)
      end if
   end function coverage

   !> Complete a solution whose values and roles are set. The factor that was resolved had the
   !> parameters in columns; misfit is the root of chi2; chain holds the derivatives of the tied
   !> parameters by those in columns.
   subroutine summarise(resolved, columns, misfit, errors, fit, weights, tied, chain)
      type(resolved_factor), intent(inout) :: resolved
      integer, intent(in) :: columns(:)
      type(weight_history), intent(in), optional :: weights
      real(dp), intent(in) :: misfit
      type(error_model), intent(in) :: errors
      type(solution), intent(inout) :: fit
      integer, intent(in), optional :: tied(:)
      real(dp), intent(in), optional :: chain(:, :)
      integer :: solved(size(resolved%kept)), m, n

      solved = columns(resolved%kept)
      m = size(solved)
      n = size(fit%values)
      fit%n_data = resolved%factor%n_rows
      fit%dof = fit%n_data - m
      if (present(weights)) fit%dof = fit%dof + count(is_finite(weights%prior_width))
      fit%chi2 = misfit**2
      fit%dse = error_scale(error_model(), misfit, fit%dof)
      fit%p_value = chi2_tail(fit%chi2, fit%dof)
      fit%scale = errors%scale(misfit, fit%dof)
      fit%coverage = errors%coverage(fit%dof)
      call resolved%factor%move_to(fit%factor)
      allocate (fit%sensitivity(n), source=0.0_dp)  ! Le Roy (1998), eq. 4
      fit%sensitivity(solved) = sensitivity_share/m*fit%scale*sqrt(real(fit%n_data, &
                                                                        dp))/resolved%norms
      if (present(weights)) call allow_for(weights, errors, solved, fit, resolved%inverse)

      allocate (fit%root(n, m), fit%null_space(n, size(resolved%null_space, 2)), source=0.0_dp)
      fit%root(solved, :) = resolved%inverse
      fit%null_space(columns, :) = resolved%null_space
      if (present(tied)) then
         if (size(tied) > 0) then
            fit%root(tied, :) = matmul(chain(:, resolved%kept), resolved%inverse)
            fit%null_space(tied, :) = open_part(chain, resolved%null_space)
         end if
      end if
      deallocate (resolved%inverse)
      fit%roles(columns) = role_redundant
      fit%roles(solved) = merge(role_undetermined, role_free, &
                                any(fit%null_space(solved, :) /= 0, dim=2))

      where (fit%roles == role_redundant) fit%sensitivity = infinity
      call find_errors(fit)
   end subroutine summarise

   !> Correct the scale and the root of V. Robust weights depend on the data, which makes the values
   !> vary more than V says. And the scale is of the data alone: a prior keeps its width.
   subroutine allow_for(weights, errors, solved, fit, root)
      type(weight_history), intent(in) :: weights
      type(error_model), intent(in) :: errors
      integer, intent(in) :: solved(:)
      type(solution), intent(inout) :: fit
      real(dp), allocatable, intent(inout) :: root(:, :)
      real(dp), allocatable :: shares(:, :), middle(:, :)
      ! Exact data must leave the priors a scale, and 1 - ratio^2 must differ from 1.
      real(dp), parameter :: least_scale = 1e-30_dp, least_ratio = 1e-7_dp
      real(dp) :: widening, ratio
      integer :: j, bad_row

      widening = sqrt(weights%variance_factor)
      if (weights%robust) fit%p_value = nan  ! chi2 with such weights has no known distribution
      if (is_finite(weights%scatter) .and. .not. errors%absolute_sigma) fit%scale = weights%scatter
      associate (known => indices_of(is_finite(weights%prior_width(solved))))
         if (size(known) > 0 .and. is_finite(fit%scale)) then
            fit%scale = max(fit%scale, least_scale*weights%prior_unit)
            ratio = max(weights%prior_unit/(fit%scale*widening), least_ratio)
            shares = root(known, :)
            allocate (middle(size(solved), size(solved)), source=0.0_dp)
            do j = 1, size(solved)
               shares(:, j) = shares(:, j)*(weights%prior_unit/weights%prior_width(solved(known)))
               middle(j, j) = 1
            end do
            ! The covariance is root (1 + (ratio^2 - 1) shares'shares) root'.
            bad_row = 0
            if (ratio > 1) then
               call fold_rows(middle, sqrt(ratio**2 - 1)*shares)
            else
               middle = middle - (1 - ratio**2)*matmul(transpose(shares), shares)
               call cholesky(middle, bad_row)
            end if
            if (bad_row == 0) root = matmul(root, transpose(middle))
         end if
      end associate
      if (widening /= 1) root = widening*root
   end subroutine allow_for

   subroutine find_errors(fit)
      type(solution), intent(inout) :: fit
      real(dp), allocatable :: directions(:, :)
      real(dp) :: spreads(size(fit%values)), reciprocals(size(fit%values))
      type(kernel_set) :: kernels
      integer :: n, j

      n = size(fit%values)
      spreads = row_norms(fit%root)
      reciprocals = merge(1/spreads, 0.0_dp, spreads > 0)
      allocate (directions(n, size(fit%root, 2)), fit%correlation(n, n))
      do j = 1, size(fit%root, 2)
         directions(:, j) = fit%root(:, j)*reciprocals
      end do
      kernels = best_kernels()
      call kernels%gram(n, size(directions, 2), directions, fit%correlation)
      fit%correlation = max(-1.0_dp, min(1.0_dp, fit%correlation))
      fit%stderr = merge(fit%scale*spreads, 0.0_dp, spreads > 0)
      fit%uncertainty = merge(fit%coverage*fit%stderr, 0.0_dp, spreads > 0)
      do j = 1, n
         if (any(fit%null_space(j, :) /= 0)) then
            fit%stderr(j) = infinity
            fit%uncertainty(j) = infinity
            fit%correlation(j, :) = nan
            fit%correlation(:, j) = nan
         else if (fit%roles(j) == role_at_bound) then  ! no symmetric error describes it
            fit%stderr(j) = nan
            fit%uncertainty(j) = nan
         end if
         fit%correlation(j, j) = 1
      end do
   end subroutine find_errors

   !> Le Roy (1998), eq. 7, without forming the correlation matrix, whose terms cancel.
   !> gradients has a row for each quantity; their covariance is components components'.
   subroutine propagate_errors(root, null_space, scale, gradients, components, stderr)
      real(dp), intent(in) :: root(:, :), null_space(:, :), scale, gradients(:, :)
      real(dp), intent(out), contiguous :: components(:, :)
      real(dp), intent(out) :: stderr(:)
      integer :: j, k

      components = 0
      do k = 1, size(root, 2)
         do j = 1, size(root, 1)  ! a held parameter adds nothing, whatever its derivative
            if (root(j, k) /= 0) components(:, k) = components(:, k) + gradients(:, j)*root(j, k)
         end do
      end do
      where (components /= 0) components = scale*components
      stderr = row_norms(components)
      if (size(null_space, 2) == 0) return
      where (any(open_part(gradients, null_space) /= 0, dim=2)) stderr = infinity
   end subroutine propagate_errors

   !> A parameter at a bound has a variance of NaN, and no covariance with the others.
   pure subroutine covariance_of(correlation, stderr, at_bound, covariance)
      real(dp), intent(in) :: correlation(:, :), stderr(:)
      logical, intent(in) :: at_bound(:)
      real(dp), intent(out) :: covariance(:, :)
      real(dp) :: held(size(stderr))
      integer :: j

      held = merge(0.0_dp, stderr, at_bound)
      do j = 1, size(stderr)
         covariance(:, j) = correlation(:, j)*held(j)*held
         covariance(j, j) = stderr(j)**2
      end do
   end subroutine covariance_of

   !> Offsets round the joint confidence ellipse of two parameters, from their rows of the root of
   !> the covariance. Their correlation would lose the width of a thin ellipse.
   pure subroutine joint_region(first, second, errors, dof, offsets)
      real(dp), intent(in) :: first(:), second(:)
      type(error_model), intent(in) :: errors
      integer(i8), intent(in) :: dof
      real(dp), intent(out) :: offsets(:, :)
      real(dp) :: rise, along, across, angle
      integer :: k

      ! The quantile of chi2 with two degrees of freedom, or twice that of F(2, dof).
      rise = -2*log1p(-errors%confidence)
      if (.not. errors%absolute_sigma) rise = real(dof, dp)*expm1(rise/real(dof, dp))
      along = dot_product(first/norm(first), second)
      across = norm(second - along*(first/norm(first)))
      do k = 1, size(offsets, 1)
         angle = 2*pi*(k - 1)/max(1, size(offsets, 1) - 1)
         offsets(k, :) = sqrt(rise)*[norm(first)*cos(angle), along*cos(angle) + across*sin(angle)]
      end do
   end subroutine joint_region

   !> How each quantity changes along each null vector, with cancellation taken as exact.
   pure function open_part(gradients, null_space) result(changes)
      real(dp), intent(in) :: gradients(:, :), null_space(:, :)
      real(dp) :: changes(size(gradients, 1), size(null_space, 2))
      real(dp), parameter :: cancelled = 1e-7_dp  ! of the terms: a null vector by differences
      real(dp) :: terms(size(null_space, 1))
      integer :: i, k

      do k = 1, size(null_space, 2)
         do i = 1, size(gradients, 1)
            terms = merge(gradients(i, :)*null_space(:, k), 0.0_dp, null_space(:, k) /= 0)
            changes(i, k) = merge(0.0_dp, sum(terms), abs(sum(terms)) <= cancelled*norm(terms))
         end do
      end do
   end function open_part

end module srrfit_solution
