!> The statistics of a fit, all from its factor.
module srrfit_solution
   use srrfit_base, only: dp, i8, pi, nan, infinity, indices_of, is_finite, norm
   use srrfit_covariance, only: correlate, correlate_rows, open_part, open_rows, squares_of
   use srrfit_distributions, only: normal_factor, student_factor, chi2_tail
   use srrfit_factor, only: triangular_factor
   use srrfit_operations, only: expm1, log1p
   use srrfit_rank, only: resolved_factor, row_norms
   use srrfit_sparse, only: sparse_rows, no_rows, nonzeros_of
   use srrfit_triangle, only: fold_rows
   use srrfit_whitening, only: cholesky, whiten
   implicit none
   private
   public :: solution, error_model, weight_history, summarise, is_solved, joint_region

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
      logical :: has_fitted_sigma = .false.  !< whose size is then right, but not known beforehand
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
      integer, allocatable :: correlated(:)  !< as in the constraints
      real(dp), allocatable :: prior_root(:, :)
   end type weight_history

   type :: solution
      real(dp), allocatable :: values(:), stderr(:), uncertainty(:), sensitivity(:)
      integer, allocatable :: roles(:)
      logical, allocatable :: undetermined(:)
      integer(i8) :: n_data = 0, dof = 0
      real(dp) :: chi2 = nan, dse = nan, p_value = nan, scale = nan, coverage = nan
      type(triangular_factor) :: factor  !< of the solved parameters, with steps from values
      real(dp), allocatable :: root(:, :)  !< the covariance is scale^2 root root'
      real(dp), allocatable :: null_space(:, :)  !< directions that the data leave open
      type(sparse_rows), allocatable :: root_rows, null_rows  !< those two, if the factor is grouped
      real(dp) :: robust_scale = 1, prior_unit = 1  !< of the weights, which a refit must keep
      logical :: on_kink = .false., searched = .false.
      logical :: is_model_at_fault = .false.  !< the fit is poor, yet many starts agree on it
   contains
      procedure :: find_correlation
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
      if (self%absolute_sigma .or. self%has_fitted_sigma) error_scale = 1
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
      if (present(weights)) call allow_for(weights, errors, solved, fit, resolved)
      if (fit%factor%is_grouped()) then
         call expand_rows(resolved, columns, fit, tied, chain)
      else
         call expand(resolved, columns, fit, tied, chain)
      end if
      fit%roles(columns) = role_redundant
      fit%roles(solved) = merge(role_undetermined, role_free, fit%undetermined(solved))

      where (fit%roles == role_redundant) fit%sensitivity = infinity
      call find_errors(fit)
   end subroutine summarise

   !> Give the root and the null space a row for every parameter.
   subroutine expand(resolved, columns, fit, tied, chain)
      type(resolved_factor), intent(inout) :: resolved
      integer, intent(in) :: columns(:)
      type(solution), intent(inout) :: fit
      integer, intent(in), optional :: tied(:)
      real(dp), intent(in), optional :: chain(:, :)

      allocate (fit%root(size(fit%values), size(resolved%kept)), &
                fit%null_space(size(fit%values), size(resolved%null_space, 2)), source=0.0_dp)
      fit%root(columns(resolved%kept), :) = resolved%inverse
      fit%null_space(columns, :) = resolved%null_space
      if (present(tied)) then
         if (size(tied) > 0) then
            fit%root(tied, :) = matmul(chain(:, resolved%kept), resolved%inverse)
            fit%null_space(tied, :) = open_part(chain, resolved%null_space)
         end if
      end if
      deallocate (resolved%inverse)
      fit%undetermined = any(fit%null_space /= 0, dim=2)
   end subroutine expand

   subroutine expand_rows(resolved, columns, fit, tied, chain)
      type(resolved_factor), intent(in) :: resolved
      integer, intent(in) :: columns(:)
      type(solution), intent(inout) :: fit
      integer, intent(in), optional :: tied(:)
      real(dp), intent(in), optional :: chain(:, :)
      type(sparse_rows) :: slopes  ! of every parameter, by those in columns
      integer :: rows(size(fit%values)), places(size(columns)), k

      slopes = no_rows(size(columns))
      rows = 0
      do k = 1, size(columns)
         call slopes%add_row([k], [1.0_dp])
         rows(columns(k)) = k
      end do
      if (present(tied)) then
         call slopes%append(nonzeros_of(chain))
         rows(tied) = size(columns) + [(k, k=1, size(tied))]
      end if
      slopes = slopes%picked(rows)
      fit%null_rows = open_rows(slopes, resolved%null_rows%transposed())
      fit%undetermined = fit%null_rows%row_lengths() > 0
      places = 0
      places(resolved%kept) = [(k, k=1, size(resolved%kept))]
      slopes = slopes%renumbered(places, size(resolved%kept))
      fit%root_rows = slopes%times_rows(resolved%inverse_rows)
   end subroutine expand_rows

   !> Correct the scale and the root of V. Robust weights depend on the data, which makes the values
   !> vary more than V says. And the scale is of the data alone: a prior keeps its width.
   subroutine allow_for(weights, errors, solved, fit, resolved)
      type(weight_history), intent(in) :: weights
      type(error_model), intent(in) :: errors
      integer, intent(in) :: solved(:)
      type(solution), intent(inout) :: fit
      type(resolved_factor), intent(inout) :: resolved
      ! Exact data must leave the priors a scale, and 1 - ratio^2 must differ from 1.
      real(dp), parameter :: least_scale = 1e-30_dp, least_ratio = 1e-7_dp
      real(dp) :: widening, ratio

      widening = sqrt(weights%variance_factor)
      if (weights%robust) fit%p_value = nan  ! chi2 with such weights has no known distribution
      if (is_finite(weights%scatter) .and. .not. errors%absolute_sigma) fit%scale = weights%scatter
      if (any(is_finite(weights%prior_width(solved))) .and. is_finite(fit%scale)) then
         fit%scale = max(fit%scale, least_scale*weights%prior_unit)
         ratio = max(weights%prior_unit/(fit%scale*widening), least_ratio)
         if (allocated(resolved%inverse)) then
            call reweigh_priors(resolved%inverse, weights, solved, ratio)
         else if (ratio /= 1) then
            call reweigh_priors_by_rows(resolved%inverse_rows, weights, solved, ratio)
         end if
      end if
      if (widening == 1) return
      if (allocated(resolved%inverse)) resolved%inverse = widening*resolved%inverse
      if (allocated(resolved%inverse_rows)) then
         call resolved%inverse_rows%scale_rows(spread(widening, 1, size(solved)))
      end if
   end subroutine allow_for

   !> The covariance becomes root (1 + (ratio^2 - 1) shares'shares) root', where the shares are
   !> the priors' rows times the root.
   subroutine reweigh_priors(root, weights, solved, ratio)
      real(dp), allocatable, intent(inout) :: root(:, :)
      type(weight_history), intent(in) :: weights
      integer, intent(in) :: solved(:)
      real(dp), intent(in) :: ratio
      real(dp), allocatable :: shares(:, :), middle(:, :), some(:, :)
      integer :: places(size(weights%prior_width)), j, bad_row

      associate (known => indices_of(is_finite(weights%prior_width)))
         places(known) = [(j, j=1, size(known))]
         allocate (shares(size(known), size(solved)), middle(size(solved), size(solved)), &
            source=0.0_dp)
      end associate
      do j = 1, size(solved)
         associate (width => weights%prior_width(solved(j)))
            if (is_finite(width)) shares(places(solved(j)), :) = root(j, &
               :)*(weights%prior_unit/width)
         end associate
         middle(j, j) = 1
      end do
      if (allocated(weights%prior_root)) then
         some = shares(places(weights%correlated), :)
         call whiten(weights%prior_root, some)
         shares(places(weights%correlated), :) = some
      end if
      bad_row = 0
      if (ratio > 1) then
         call fold_rows(middle, sqrt(ratio**2 - 1)*shares)
      else
         middle = middle - (1 - ratio**2)*matmul(transpose(shares), shares)
         call cholesky(middle, bad_row)
      end if
      if (bad_row == 0) root = matmul(root, transpose(middle))
   end subroutine reweigh_priors

   !> That root is dense. Where it would be large, each row only gets its right length: the
   !> standard errors are exact, and the correlations stay those of V.
   subroutine reweigh_priors_by_rows(root, weights, solved, ratio)
      type(sparse_rows), intent(inout) :: root
      type(weight_history), intent(in) :: weights
      integer, intent(in) :: solved(:)
      real(dp), intent(in) :: ratio
      real(dp) :: strengths(size(solved))
      integer, parameter :: largest_dense = 1000  ! a fraction of a second
      real(dp), allocatable :: full(:, :)
      type(sparse_rows) :: shares, directions

      strengths = weights%prior_unit/weights%prior_width(solved)
      if (size(strengths) <= largest_dense .or. allocated(weights%prior_root)) then
         full = root%dense()
         call reweigh_priors(full, weights, solved, ratio)
         root = nonzeros_of(full)
         return
      end if
      shares = root
      call shares%scale_rows(strengths)
      directions = root
      call directions%scale_rows(1/root%row_norms())
      associate (from_priors => min(1.0_dp, &
         squares_of(shares%picked(indices_of(strengths > 0)), directions)))
         call root%scale_rows(sqrt(1 - from_priors + ratio**2*from_priors))
      end associate
   end subroutine reweigh_priors_by_rows

   subroutine find_errors(fit)
      type(solution), intent(inout) :: fit
      real(dp) :: spreads(size(fit%values))

      if (allocated(fit%root)) spreads = row_norms(fit%root)
      if (allocated(fit%root_rows)) spreads = fit%root_rows%row_norms()
      fit%stderr = merge(fit%scale*spreads, 0.0_dp, spreads > 0)
      fit%uncertainty = merge(fit%coverage*fit%stderr, 0.0_dp, spreads > 0)
      where (fit%undetermined)
         fit%stderr = infinity
         fit%uncertainty = infinity
      else where (fit%roles == role_at_bound)  ! no symmetric error describes it
         fit%stderr = nan
         fit%uncertainty = nan
      end where
   end subroutine find_errors

   !> Of every pair of parameters.
   subroutine find_correlation(self, correlation)
      class(solution), intent(in) :: self
      real(dp), intent(out), contiguous :: correlation(:, :)

      if (allocated(self%root)) call correlate(self%root, self%undetermined, correlation)
      if (allocated(self%root_rows)) then
        call correlate_rows(self%root_rows, self%undetermined, correlation)
      end if
   end subroutine find_correlation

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

end module srrfit_solution
