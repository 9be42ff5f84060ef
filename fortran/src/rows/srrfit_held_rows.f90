!> The weighted rows of correlated data. They are held until the last has come, and then whitened.
module srrfit_held_rows
   use srrfit_base, only: dp, i8, copy, norm, round_up
   use srrfit_kernels, only: block_rows, make_block, make_aligned
   use srrfit_part, only: part
   use srrfit_sparse, only: sparse_rows, no_rows
   implicit none
   private
   public :: held_rows

   type :: held_rows
      real(dp), allocatable :: table(:, :)  !< any dense derivatives, and then the residuals
      type(sparse_rows) :: listed  !< or else the derivatives are here
      real(dp), allocatable :: weights(:)
      real(dp) :: model_norm = 0
      logical :: is_listed = .false., is_complete = .false.
   contains
      procedure :: take
   end type held_rows

contains

   !> Take a part's rows first to last, where its source now stands.
   recursive subroutine take(self, data, first, last, with_derivatives)
      class(held_rows), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8), intent(in) :: first, last
      logical, intent(in) :: with_derivatives
      real(dp), allocatable, target :: block_storage(:), storage(:)
      real(dp), pointer, contiguous :: block(:, :), scratch(:)
      real(dp), allocatable :: values(:)
      real(dp) :: lightest, heaviest
      integer(i8) :: start, low, high
      integer :: m, height, n, used, j

      self%is_listed = with_derivatives .and. data%source%sparse
      m = merge(size(data%source%columns), 0, with_derivatives .and. .not. self%is_listed)
      if (data%noise%rows_before + first == 1) call make_room(self, data, m)
      height = round_up(block_rows(m), 8)
      allocate (values(height))
      call make_block(height, m + 1, block_storage, block)
      call make_aligned(data%source%scratch_size, storage, scratch)
      do start = first, last, height
         n = int(min(last - start + 1, int(height, i8)))
         low = data%noise%rows_before + start
         high = low + n - 1
         associate (weights => self%weights(low:high))
            call data%noise%weigh(start, weights, lightest, heaviest, used)
            if (self%is_listed) then
               call data%source%list(start, values(:n), scratch, start == first, self%listed)
            else if (m > 0) then
               call data%source%fill(start, weights, values(:n), scratch, start == first, block)
            else
               call data%source%fill(start, weights, values(:n), scratch, start == first)
            end if
            self%model_norm = norm([self%model_norm, pack(values(:n)*weights, weights /= 0)])
            values(:n) = data%y(start:start + n - 1) - values(:n)
            block(:n, m + 1) = values(:n)*weights
            do j = 1, m + 1
               self%table(low:high, j) = merge(block(:n, j), 0.0_dp, weights /= 0)
            end do
         end associate
         if (associated(data%residuals)) call copy(n, values, data%residuals(start:))
      end do
      self%is_complete = data%noise%rows_before + last == data%noise%correlation%n_rows
      if (self%is_complete) call whiten(self, data)
   end subroutine take

   subroutine make_room(self, data, m)
      type(held_rows), intent(inout) :: self
      type(part), intent(in) :: data
      integer, intent(in) :: m

      if (allocated(self%table)) deallocate (self%table, self%weights)
      associate (n => data%noise%correlation%n_rows)
         allocate (self%table(n, m + 1), self%weights(n))
      end associate
      self%listed = no_rows(size(data%source%point))
      self%model_norm = 0
   end subroutine make_room

   subroutine whiten(self, data)
      type(held_rows), intent(inout) :: self
      type(part), intent(in) :: data
      integer :: i

      call data%noise%correlation%whiten(self%table)
      self%model_norm = self%model_norm*data%noise%correlation%gain
      if (.not. self%is_listed) return
      do i = 1, self%listed%n_rows
         associate (row => self%listed%values(self%listed%ends(i - 1) + 1:self%listed%ends(i)))
            row = merge(row*self%weights(i), 0.0_dp, self%weights(i) /= 0)
         end associate
      end do
      call data%noise%correlation%whiten_listed(self%listed)
   end subroutine whiten

end module srrfit_held_rows
