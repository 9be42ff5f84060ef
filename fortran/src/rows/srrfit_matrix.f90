!> A stored matrix in any memory order, as a source of rows. It is never copied.
module srrfit_matrix
   use srrfit_base, only: dp, i8
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_source, only: row_source
   implicit none
   private
   public :: matrix_source

   !> Element (i, j) is elements(origin + (i - 1)*row_stride + (j - 1)*column_stride).
   type, extends(row_source) :: matrix_source
      real(dp), pointer, contiguous :: elements(:) => null()
      integer(i8) :: origin = 1, row_stride = 1, column_stride = 1
      !> Given when the matrix is a Jacobian. Otherwise it is a design: the model is matrix*point.
      real(dp), pointer, contiguous :: values(:) => null()
   contains
      procedure :: view, fill
   end type matrix_source

contains

   !> Read this matrix, which must outlive the source.
   subroutine view(self, matrix, transposed)
      class(matrix_source), intent(inout) :: self
      real(dp), intent(in), contiguous, target :: matrix(:, :)
      logical, intent(in) :: transposed

      self%elements(1:size(matrix, kind=i8)) => matrix
      self%row_stride = merge(size(matrix, 1, kind=i8), 1_i8, transposed)
      self%column_stride = merge(1_i8, size(matrix, 1, kind=i8), transposed)
   end subroutine view

   !> Read these rows of the matrix.
   subroutine fill(self, first, weights, values, scratch, fresh, block)
      class(matrix_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)
      type(kernel_set) :: kernels
      integer(i8) :: corner, length

      if (fresh) scratch = 0  ! it is empty: a matrix needs none
      kernels = best_kernels()
      corner = self%origin + (first - 1)*self%row_stride
      if (present(block) .and. size(self%columns) > 0) then
         length = size(self%elements, kind=i8)
         call kernels%load(size(values), size(self%columns), size(block, 1), length, &
                           self%elements, &
                           corner + (self%columns - 1)*self%column_stride, self%row_stride, &
                           weights, block)
      end if
      if (associated(self%values)) then
         values = self%values(first:first + size(values) - 1)
      else if (present(block) .and. all(self%point == 0)) then
         values = 0
      else
         call kernels%multiply(size(values), size(self%point), size(self%elements, kind=i8), &
                               self%elements, corner, self%row_stride, self%column_stride, &
                               self%point, values)
      end if
   end subroutine fill

end module srrfit_matrix
