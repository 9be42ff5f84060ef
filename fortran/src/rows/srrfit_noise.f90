!> The noise of some data: how a datum and its model become a weighted row.
module srrfit_noise
   use srrfit_base, only: dp, i8, is_finite, norm
   use srrfit_correlation, only: correlation
   use srrfit_counts, only: no_counts, normal_law
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_robust, only: weighting, robust_none, n_moments
   use srrfit_sigma_rule, only: sigma_rule
   implicit none
   private
   public :: noise

   !> What it points to belongs to the caller.
   type :: noise
      real(dp), pointer, contiguous :: sigma(:) => null()  !< one value, or one for each datum
      integer :: law = normal_law  !< for counts, sigma is 1 or one over the trials, or infinite
      class(correlation), pointer :: correlation => null()
      type(sigma_rule), pointer :: rule => null()  !< which writes sigma, as the fit goes on
      real(dp), pointer, contiguous :: sigma_x(:, :) => null()  !< of the first columns of x
      integer :: n_sharing = 1  !< planes of rows, whose data have one x between them
      !> With errors in x, the rows whose y has no error. Their sigma is then only a unit.
      logical, pointer, contiguous :: is_exact(:) => null()

      ! What a task sets for each sweep
      type(weighting) :: robust
      integer :: counts = no_counts  !< their level, if the data are counts
      !> If there, the residuals that the robust weights come from, in place of the sweep's own.
      real(dp), pointer, contiguous :: anchor(:) => null()
      integer(i8) :: rows_before = 0  !< of the correlation's, if these are only some of its rows
   contains
      procedure :: weigh, reweigh, sigma_of, of_rows, take_stage, roughly, standardised
   end type noise

contains

   !> The weights 1/sigma of the rows from first on, their range, and how many are not zero.
   subroutine weigh(self, first, weights, lightest, heaviest, used)
      class(noise), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(out), contiguous :: weights(:)
      real(dp), intent(out) :: lightest, heaviest
      integer, intent(out) :: used
      type(kernel_set) :: kernels

      kernels = best_kernels()
      if (size(self%sigma, kind=i8) == 1) then
         call kernels%weigh(1, self%sigma, weights, lightest, heaviest, used)
         weights = heaviest
         used = used*size(weights)
      else
         call kernels%weigh(size(weights), self%sigma(first:), weights, lightest, heaviest, used)
      end if
   end subroutine weigh

   !> Apply what depends on the residuals to weighted rows, whose last column they are. misfit comes
   !> in as that column's norm; loss is the root of the rows' share of what is minimised.
   subroutine reweigh(self, first, weights, rows, misfit, loss, moments)
      class(noise), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in) :: weights(:)
      real(dp), intent(inout) :: rows(:, :), misfit, moments(n_moments)
      real(dp), intent(out) :: loss
      real(dp), allocatable :: z(:)
      integer :: j, last

      loss = misfit
      if (self%robust%scheme == robust_none .or. .not. is_finite(misfit)) return
      last = size(rows, 2)
      z = rows(:, last)
      loss = norm(self%robust%root_loss(z))
      if (last > 1) moments = moments + self%robust%moments(pack(z, weights /= 0))
      if (associated(self%anchor)) then
         z = merge(self%anchor(first:first + size(z) - 1)*weights, 0.0_dp, weights /= 0)
      end if
      z = sqrt(self%robust%weight(z))
      do j = 1, last
         rows(:, j) = rows(:, j)*z
      end do
      misfit = norm(rows(:, last))
   end subroutine reweigh

   !> Infinite for a datum that is left out.
   pure real(dp) function sigma_of(self, row)
      class(noise), intent(in) :: self
      integer(i8), intent(in) :: row
      sigma_of = self%sigma(min(row, size(self%sigma, kind=i8)))
   end function sigma_of

   !> The noise of rows first to last.
   type(noise) function of_rows(self, first, last) result(some)
      class(noise), intent(in) :: self
      integer(i8), intent(in) :: first, last

      some = self
      some%rows_before = self%rows_before + first - 1
      nullify (some%sigma_x)
      if (size(self%sigma, kind=i8) > 1) some%sigma => self%sigma(first:last)
      if (associated(self%anchor)) some%anchor => self%anchor(first:last)
   end function of_rows

   !> Take the robust weights and the level of counts that a task has reached.
   elemental subroutine take_stage(self, robust, counts)
      class(noise), intent(inout) :: self
      type(weighting), intent(in) :: robust
      integer, intent(in) :: counts

      self%robust = robust
      self%counts = merge(no_counts, counts, self%law == normal_law)
      nullify (self%anchor)
   end subroutine take_stage

   !> The noise without its correlations and its errors in x, which a search can do without.
   type(noise) function roughly(self)
      class(noise), intent(in) :: self

      roughly = self
      nullify (roughly%correlation, roughly%sigma_x)
   end function roughly

   !> Residuals over sigma, made independent. Those of data that are left out are 0.
   pure function standardised(self, residuals) result(z)
      class(noise), intent(in) :: self
      real(dp), intent(in) :: residuals(:)
      real(dp), allocatable :: z(:), columns(:, :)

      if (size(self%sigma) == 1) then
         z = merge(residuals/self%sigma(1), 0.0_dp, is_finite(self%sigma(1)))
      else
         z = merge(residuals/self%sigma, 0.0_dp, is_finite(self%sigma))
      end if
      if (.not. associated(self%correlation)) return
      columns = reshape(z, [size(z), 1])
      call self%correlation%whiten(columns)
      z = columns(:, 1)
   end function standardised

end module srrfit_noise
