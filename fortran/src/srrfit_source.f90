!> What a sweep reads: the observations, and a source of the model's rows.
module srrfit_source
   use srrfit_base, only: dp, i8
   use srrfit_kernels, only: kernel_set, best_kernels
   implicit none
   private
   public :: observations, row_source

   !> The arrays belong to the caller.
   type :: observations
      real(dp), pointer, contiguous :: y(:) => null()
      real(dp), pointer, contiguous :: sigma(:) => null()  !< one value, or one for each datum
      real(dp), pointer, contiguous :: residuals(:) => null()  !< written by every sweep, if there
      !> The residuals that the robust weights come from, in a sweep that keeps its weights.
      real(dp), pointer, contiguous :: anchor(:) => null()
   contains
      procedure :: weigh, part, take_sample
   end type observations

   type, abstract :: row_source
      real(dp), allocatable :: point(:)  !< every parameter
      integer, allocatable :: columns(:)  !< the parameters whose derivatives are wanted
      logical :: thread_safe = .true.
      integer :: scratch_size = 0
      integer :: cost = 0  !< operations for each row, beyond reading and folding it
   contains
      procedure :: move_to
      procedure(fill_rows), deferred :: fill
   end type row_source

   abstract interface
      !> The model's values for the rows from first on, and the weighted derivatives if a block is
      !> given. scratch is this thread's, and keeps its contents until fresh is true again.
      subroutine fill_rows(self, first, weights, values, scratch, fresh, block)
         import :: row_source, dp, i8
         implicit none
         class(row_source), intent(in) :: self
         integer(i8), intent(in) :: first
         real(dp), intent(in), contiguous :: weights(:)
         real(dp), intent(out), contiguous :: values(:)
         real(dp), intent(inout), contiguous :: scratch(:)
         logical, intent(in) :: fresh
         real(dp), intent(inout), contiguous, optional :: block(:, :)
      end subroutine fill_rows
   end interface

contains

   subroutine move_to(self, point, columns)
      class(row_source), intent(inout) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)

      self%point = point
      self%columns = columns
   end subroutine move_to

   !> The weights 1/sigma of the rows from first on, their range, and how many are not zero.
   subroutine weigh(self, first, weights, lightest, heaviest, used)
      class(observations), intent(in) :: self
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

   !> The weighted residuals of evenly spaced rows, the first and last among them, if any are kept.
   subroutine take_sample(self, sample)
      class(observations), intent(in) :: self
      real(dp), allocatable, intent(inout) :: sample(:)
      integer(i8), parameter :: most = 256
      integer(i8) :: n, k, i

      if (.not. associated(self%residuals)) return
      n = size(self%y, kind=i8)
      if (.not. allocated(sample)) allocate (sample(min(n, most)))
      do k = 1, min(n, most)
         i = k
         if (n > most) i = 1 + (k - 1)*(n - 1)/(most - 1)
         associate (sigma => self%sigma(min(i, size(self%sigma, kind=i8))))
            sample(k) = merge(self%residuals(i)/sigma, 0.0_dp, sigma <= huge(sigma))
         end associate
      end do
   end subroutine take_sample

   type(observations) function part(self, first, last)
      class(observations), intent(in) :: self
      integer(i8), intent(in) :: first, last

      part%y => self%y(first:last)
      part%sigma => self%sigma
      if (size(self%sigma, kind=i8) > 1) part%sigma => self%sigma(first:last)
      if (associated(self%residuals)) part%residuals => self%residuals(first:last)
      if (associated(self%anchor)) part%anchor => self%anchor(first:last)
   end function part

end module srrfit_source
