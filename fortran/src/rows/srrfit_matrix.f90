!> A stored matrix in any memory order, as a source of rows. It is never copied.
module srrfit_matrix
   use srrfit_base, only: dp, i8
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_source, only: row_source
   use srrfit_sparse, only: sparse_rows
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
      procedure :: view, fill, list, is_mostly_zero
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

   !> A Jacobian's rows: by its slots if it has members, and otherwise without its zeros.
   subroutine list(self, first, values, scratch, fresh, rows)
      class(matrix_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      type(sparse_rows), intent(inout) :: rows
      integer, parameter :: stretch = 16  ! zeros that are passed over at once
      integer(i8) :: corner, used
      integer :: i, j, low, m

      if (allocated(self%members)) then
         call self%list_slots(first, values, scratch, fresh, rows)
         return
      end if
      m = size(self%point)
      values = self%values(first:first + size(values) - 1)
      do i = 1, size(values)
         corner = self%origin + (first + i - 2)*self%row_stride
         call rows%reserve(1, int(m, i8))
         used = rows%n_entries()
         do low = 0, m - 1, stretch
            if (self%column_stride == 1 .and. low + stretch <= m) then
               if (are_zero(self%elements(corner + low:))) cycle
            end if
            do j = low, min(m, low + stretch) - 1
               rows%values(used + 1) = self%elements(corner + j*self%column_stride)
               rows%columns(used + 1) = j + 1
               if (rows%values(used + 1) /= 0) used = used + 1
            end do
         end do
         rows%n_rows = rows%n_rows + 1
         rows%ends(rows%n_rows) = used
      end do

   contains

      pure logical function are_zero(x)
         real(dp), intent(in) :: x(stretch)
         are_zero = iany(transfer(x, 0_i8, stretch)) == 0
      end function are_zero

   end subroutine list

   !> Whether listing a matrix of this shape is likely to pay, judged by a few of its rows.
   pure logical function is_mostly_zero(self, n, m)
      class(matrix_source), intent(in) :: self
      integer, intent(in) :: n, m
      integer, parameter :: rows_to_see = 8
      integer :: i, j, filled

      filled = 0
      do i = 0, rows_to_see - 1
         associate (corner => self%origin + i*(n - 1_i8)/(rows_to_see - 1)*self%row_stride)
            filled = filled + count([(self%elements(corner + j*self%column_stride) /= 0, j=0, m &
               - 1)])
         end associate
      end do
      is_mostly_zero = 2*filled < rows_to_see*m
   end function is_mostly_zero

end module srrfit_matrix
