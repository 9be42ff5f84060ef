!> One pass over the data. The rows are cut into segments of a fixed size, whose results merge in
!> order, so that any number of threads gives the same bits.
module srrfit_sweep
!$ use omp_lib, only: omp_lock_kind, omp_init_lock, omp_set_lock, omp_unset_lock, omp_destroy_lock
   use srrfit_base, only: dp, i8, eps, least_safe_norm, greatest_safe_norm, copy, norm, round_up
   use srrfit_counts, only: weigh_counts, no_counts
   use srrfit_factor, only: triangular_factor
   use srrfit_flags, only: callers_flags
   use srrfit_held_rows, only: held_rows
   use srrfit_kernels, only: kernel_set, best_kernels, block_rows, make_block, make_aligned, &
      refine_rows
   use srrfit_memory, only: has_room_for_threads
   use srrfit_part, only: part
   use srrfit_robust, only: n_moments
   use srrfit_sparse, only: sparse_rows, no_rows
   implicit none
   private
   public :: sweep, segment_rows

   !> What a sweep gathers besides the residuals. Each kind but the last gathers their norm.
   integer, parameter, public :: gather_misfit = 1, gather_factor = 2, gather_gradient = 3, &
      gather_nothing = 4

   integer, parameter :: lanes = 32  ! of the compensated gradient

   type :: sweep
      integer :: gathers = gather_misfit, n_columns = 0
      real(dp) :: misfit = 0  !< the root of chi2
      real(dp) :: loss = 0  !< the root of what is minimised: the misfit, unless weights are robust
      real(dp) :: model_norm = 0  !< of the weighted model, which sets the size of rounding errors
      real(dp) :: value_noise = eps, derivative_noise = 0  !< relative errors of the rows
      logical :: is_precise = .true.  !< false for forward differences
      integer(i8) :: n_rows = 0  !< that have any weight
      real(dp) :: moments(n_moments) = 0  !< of the robust weights, or of counts
      real(dp), allocatable :: sample(:)  !< some of the weighted residuals, where they are kept
      type(triangular_factor) :: factor
      !> For gather_gradient the source is linear and stands at zero. The residuals are taken at
      !> solution, and the gradient J'r/(sigma*unit)^2 is high + low, summed over the lanes.
      real(dp), allocatable :: solution(:), high(:, :), low(:, :)
      real(dp) :: unit = 1
      !> Sparse rows wait here with their weights, until there are enough to show their groups.
      type(sparse_rows), allocatable, private :: waiting
      real(dp), allocatable, private :: weights(:)
      type(held_rows), allocatable, private :: held
   contains
      procedure :: begin, add_parts, add_rows, finish, absorb, gradient
   end type sweep

   type :: segment
      type(sweep), allocatable :: finished
   end type segment

   !> A segment that is finished early waits here, so that its thread need not.
   type :: merge_queue
      type(segment), allocatable :: segments(:)
      integer(i8) :: next = 0
!$    integer(omp_lock_kind) :: lock
   end type merge_queue

contains

   !> Clear the sweep, to gather this kind of result.
   subroutine begin(self, gathers, n_columns)
      class(sweep), intent(inout) :: self
      integer, intent(in) :: gathers, n_columns

      self%gathers = gathers
      self%misfit = 0
      self%loss = 0
      self%model_norm = 0
      self%n_rows = 0
      self%moments = 0
      self%n_columns = n_columns
      if (gathers == gather_factor) call self%factor%clear()
      if (allocated(self%high)) deallocate (self%high, self%low)
      if (allocated(self%waiting)) self%waiting%n_rows = 0
   end subroutine begin

   !> Make room for the result, once the kind of source is known.
   subroutine prepare(self, sparse)
      type(sweep), intent(inout) :: self
      logical, intent(in) :: sparse

      if (self%gathers == gather_gradient .and. .not. allocated(self%high)) then
         allocate (self%high(merge(1, lanes, sparse), self%n_columns), source=0.0_dp)
         self%low = self%high
      else if (self%gathers == gather_factor .and. sparse) then
         if (.not. allocated(self%waiting)) then
            self%waiting = no_rows(0)
            allocate (self%weights(0))
         end if
         self%waiting%n_columns = self%n_columns + 1
      else if (self%gathers == gather_factor .and. .not. self%factor%is_begun()) then
         call self%factor%reset(self%n_columns)
      end if
   end subroutine prepare

   !> After the last call of add_rows: fold any rows that are still waiting.
   subroutine finish(self)
      class(sweep), intent(inout) :: self

      if (self%gathers /= gather_factor .or. .not. allocated(self%waiting)) return
      if (self%waiting%n_rows == 0 .and. self%factor%is_begun()) return
      call self%factor%add_sparse(self%waiting, self%weights(:self%waiting%n_rows))
      self%waiting%n_rows = 0
   end subroutine finish

   !> Long enough that merging a segment's triangle costs little beside making it.
   pure integer function segment_rows(n_columns)
      integer, intent(in) :: n_columns
      integer, parameter :: least_rows = 16384, rows_a_column = 24, block_multiple = 512
      segment_rows = round_up(max(least_rows, rows_a_column*n_columns), block_multiple)
   end function segment_rows

   !> Add every part's rows at this point, with the derivatives by the parameters in columns.
   recursive subroutine add_parts(self, parts, point, columns)
      class(sweep), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      integer :: k

      do k = 1, size(parts)
         call parts(k)%source%move_to(point, columns)
         call self%add_rows(parts(k))
      end do
      call self%finish()
   end subroutine add_parts

   !> Add a part's rows first to last, by default all, where its source now stands.
   recursive subroutine add_rows(self, data, first, last)
      class(sweep), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8), intent(in), optional :: first, last
      ! Waking threads that compete with a spinning BLAS costs more than short work gains.
      real(dp), parameter :: work_for_threads = 4e7_dp
      integer, parameter :: cost_of_a_row = 40, cost_of_an_element = 20  ! in operations, as timed
      integer, parameter :: shifts = 6  ! the usual number of evaluations with errors in x
      type(merge_queue) :: queue
      integer(i8) :: low, high, length, k
      real(dp) :: work
      logical :: threaded

      low = 1
      high = size(data%y, kind=i8)
      if (present(first)) low = first
      if (present(last)) high = last
      call prepare(self, data%source%sparse)
      data%source%errors = data%errors_in_x()
      self%value_noise = max(self%value_noise, data%source%value_noise)
      if (associated(data%noise%correlation) .and. self%gathers /= gather_nothing) then
         if (.not. allocated(self%held)) allocate (self%held)
         call self%held%take(data, low, high, self%gathers == gather_factor)
         if (self%held%is_complete) call add_held(self, self%held, data)
         return
      end if
      if (data%source%sparse .and. any(self%gathers == [gather_factor, gather_gradient])) then
         call add_listed(self, data, low, high)
         return
      end if
      length = segment_rows(size(data%source%columns))
      if (high - low < length .or. .not. data%source%thread_safe) then
         call add_segment(self, data, low, high)
         return
      end if
      work = cost_of_a_row + merge(shifts, 1, associated(data%noise%sigma_x))*data%source%cost
      if (.not. data%source%sparse) work = work + cost_of_an_element*size(data%source%point)
      if (self%gathers == gather_factor) work = work + real(size(data%source%columns), dp)**2
      work = work*real(high - low, dp)
      threaded = work > work_for_threads
      if (threaded) threaded = &
         has_room_for_threads(merge(0, size(data%source%columns), data%source%sparse))
      allocate (queue%segments(0:(high - low)/length))
!$    call omp_init_lock(queue%lock)
      !$omp parallel do schedule(dynamic) if (threaded)
      do k = 0, (high - low)/length
         call add_in_turn(self, data, low + k*length, min(high, low + (k + 1)*length - 1), &
                          queue, k)
      end do
      !$omp end parallel do
!$    call omp_destroy_lock(queue%lock)
   end subroutine add_rows

   !> Fold the whitened rows of correlated data.
   subroutine add_held(self, held, data)
      type(sweep), intent(inout) :: self
      type(held_rows), intent(in) :: held
      type(part), intent(in) :: data
      real(dp), allocatable, target :: storage(:)
      real(dp), pointer, contiguous :: block(:, :)
      integer(i8) :: first, last
      integer :: height

      associate (n => size(held%weights, kind=i8), width => size(held%table, 2))
         self%n_rows = self%n_rows + count(held%weights /= 0, kind=i8)
         self%misfit = norm([self%misfit, norm(held%table(:, width))])
         self%loss = norm([self%loss, norm(held%table(:, width))])
         self%model_norm = norm([self%model_norm, held%model_norm])
         if (self%gathers /= gather_factor) return
         if (held%is_listed) then
            call keep_waiting(self, held%listed, data%source%places, held%weights, &
                              reshape([spread(1.0_dp, 1, n), held%table], [n, 2_i8]))
            return
         end if
         height = round_up(block_rows(width - 1), lanes)
         call make_block(height, width, storage, block)
         do first = 1, n, height
            last = min(n, first + height - 1)
            block(:last - first + 1, :width) = held%table(first:last, :)
            associate (weights => held%weights(first:last))
               call self%factor%add_block(block, weights, minval(weights, weights > 0), &
                                          maxval(weights), count(weights /= 0))
            end associate
         end do
      end associate
   end subroutine add_held

   !> Sweep segment k, and then merge every finished segment whose turn has come.
   subroutine add_in_turn(self, data, first, last, queue, k)
      type(sweep), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8), intent(in) :: first, last, k
      type(merge_queue), intent(inout) :: queue
      type(sweep), allocatable :: share
      type(callers_flags) :: flags

      call flags%hold()
      allocate (share)
      share%unit = self%unit
      share%factor%stiff_ratio = self%factor%stiff_ratio
      if (allocated(self%solution)) share%solution = self%solution
      call share%begin(self%gathers, size(data%source%columns))
      call prepare(share, sparse=.false.)
      call add_segment(share, data, first, last)
!$    call omp_set_lock(queue%lock)
      call move_alloc(share, queue%segments(k)%finished)
      do while (queue%next < size(queue%segments, kind=i8))
         call move_alloc(queue%segments(queue%next)%finished, share)
         if (.not. allocated(share)) exit
         call self%absorb(share)
         queue%next = queue%next + 1
      end do
!$    call omp_unset_lock(queue%lock)
   end subroutine add_in_turn

   !> Merge a sweep of later rows into this one.
   subroutine absorb(self, other)
      class(sweep), intent(inout) :: self
      type(sweep), intent(in) :: other

      self%misfit = norm([self%misfit, other%misfit])
      self%loss = norm([self%loss, other%loss])
      self%model_norm = norm([self%model_norm, other%model_norm])
      self%n_rows = self%n_rows + other%n_rows
      self%moments = self%moments + other%moments
      if (self%gathers == gather_factor) call self%factor%absorb(other%factor)
      if (self%gathers == gather_gradient) then
         call add_exactly(other%high, self%high, self%low)
         self%low = self%low + other%low
      end if
   end subroutine absorb

   recursive subroutine add_segment(self, data, first, last)
      type(sweep), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8), intent(in) :: first, last
      real(dp), allocatable, target :: block_storage(:), storage(:)
      real(dp), pointer, contiguous :: block(:, :), flat(:), weights(:), values(:), scratch(:)
      real(dp) :: lightest, heaviest
      integer(i8) :: start
      integer :: m, height, n, used

      if (last < first) return
      if (self%gathers == gather_nothing) then
         call write_residuals(data, first, last)
         return
      end if
      m = merge(0, size(data%source%columns), self%gathers == gather_misfit)
      height = round_up(int(min(last - first + 1, int(block_rows(m), i8))), lanes)
      call make_block(height, m + 1, block_storage, block)
      call make_aligned(2*height + data%source%scratch_size, storage, flat)
      scratch => flat(2*height + 1:)
      do start = first, last, height
         n = int(min(last - start + 1, int(height, i8)))
         weights => flat(:n)
         values => flat(height + 1:height + n)
         call data%noise%weigh(start, weights, lightest, heaviest, used)
         self%n_rows = self%n_rows + used
         select case (self%gathers)
         case (gather_misfit)
            call data%source%fill(start, weights, values, scratch, start == first)
            call add_residuals(self, data, start, weights, values, block, 0)
         case (gather_factor)
            call data%source%fill(start, weights, values, scratch, start == first, block)
            if (used < n) call clear_unused(weights, block)
            call add_residuals(self, data, start, weights, values, block, m)
            call self%factor%add_block(block, weights, lightest, heaviest, used)
         case default
            block(:, m + 1) = 1
            call data%source%fill(start, block(:n, m + 1), values, scratch, start == first, &
                                  block(:, :m))
            call add_gradient(self, data%y(start:), weights, values, block, used)
         end select
         if (associated(data%residuals)) call copy(n, values, data%residuals(start:))
      end do
   end subroutine add_segment

   !> The same for a source that lists its rows.
   recursive subroutine add_listed(self, data, first, last)
      type(sweep), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8), intent(in) :: first, last
      integer, parameter :: height = 512
      real(dp), allocatable, target :: storage(:)
      real(dp), pointer, contiguous :: scratch(:)
      real(dp) :: weights(height), values(height), lightest, heaviest
      real(dp) :: block(height, 2)  ! what robust weights multiply a row by, and its residual
      type(sparse_rows) :: rows
      integer(i8) :: start
      integer :: n, used

      call make_aligned(data%source%scratch_size, storage, scratch)
      rows = no_rows(size(data%source%point))
      do start = first, last, height
         n = int(min(last - start + 1, int(height, i8)))
         call data%noise%weigh(start, weights(:n), lightest, heaviest, used)
         self%n_rows = self%n_rows + used
         rows%n_rows = 0
         call data%source%list(start, values(:n), scratch, start == first, rows)
         if (self%gathers == gather_factor) then
            block(:n, 1) = weights(:n)
            call add_residuals(self, data, start, weights(:n), values(:n), block, 1)
            call keep_waiting(self, rows, data%source%places, weights(:n), block)
         else
            values(:n) = data%y(start:start + n - 1) - values(:n)
            call refine_rows(n, rows%ends, rows%columns, rows%values, self%solution, &
               (weights(:n)*(1/self%unit))**2, values, self%high(1, :), self%low(1, :))
            self%misfit = &
               norm([self%misfit, norm(merge(values(:n)*weights(:n), 0.0_dp, weights(:n) /= 0))])
         end if
         if (associated(data%residuals)) call copy(n, values, data%residuals(start:))
      end do
   end subroutine add_listed

   !> Weigh listed rows, and fold those that wait once they far outnumber the factor's own.
   subroutine keep_waiting(self, rows, places, weights, block)
      type(sweep), intent(inout) :: self
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: places(:)
      real(dp), intent(in) :: weights(:), block(:, :)
      integer(i8), parameter :: least_entries = 2_i8**20, times_the_factor = 10
      integer(i8) :: e, used, enough
      integer :: i

      associate (waiting => self%waiting)
         call waiting%reserve(size(weights), rows%n_entries() + size(weights))
         if (size(self%weights) < size(waiting%ends)) then
            self%weights = [self%weights, &
               spread(0.0_dp, 1, size(waiting%ends) - size(self%weights))]
         end if
         used = waiting%n_entries()
         do i = 1, size(weights)
            if (weights(i) == 0) cycle
            do e = rows%ends(i - 1) + 1, rows%ends(i)
               waiting%columns(used + 1) = places(rows%columns(e))
               waiting%values(used + 1) = rows%values(e)*block(i, 1)
               if (waiting%columns(used + 1) > 0) used = used + 1
            end do
            used = used + 1
            waiting%columns(used) = waiting%n_columns
            waiting%values(used) = block(i, 2)
            waiting%n_rows = waiting%n_rows + 1
            waiting%ends(waiting%n_rows) = used
            self%weights(waiting%n_rows) = weights(i)
         end do
      end associate
      enough = 0
      if (self%factor%is_grouped()) enough = self%factor%grouped%r%n_entries()
      if (allocated(self%factor%r)) enough = size(self%factor%r, kind=i8)/2
      enough = max(enough, 2_i8*self%n_columns) + self%n_columns  ! an empty column costs too
      if (used > max(least_entries, times_the_factor*enough)) call self%finish()
   end subroutine keep_waiting

   !> Residuals alone need no weights and no block, so longer stretches of each column are read.
   recursive subroutine write_residuals(data, first, last)
      type(part), intent(in) :: data
      integer(i8), intent(in) :: first, last
      real(dp), allocatable, target :: storage(:)
      real(dp), pointer, contiguous :: flat(:)
      integer(i8) :: start
      integer :: height, n
      integer(i8), parameter :: longest_stretch = 4096  ! rows, which stay in the second cache

      height = round_up(int(min(last - first + 1, longest_stretch)), lanes)
      call make_aligned(2*height + data%source%scratch_size, storage, flat)
      do start = first, last, height
         n = int(min(last - start + 1, int(height, i8)))
         associate (unread_weights => flat(:n), values => flat(height + 1:height + n))
            call data%source%fill(start, unread_weights, values, flat(2*height + 1:), &
                                  start == first)
            call subtract(n, data%y(start:), values, data%residuals(start:))
         end associate
      end do
   end subroutine write_residuals

   !> Put the weighted residuals after the block's m derivatives, and apply any robust weights.
   subroutine add_residuals(self, data, first, weights, values, block, m)
      type(sweep), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(inout), contiguous :: values(:), block(:, :)
      integer, intent(in) :: m
      type(kernel_set) :: kernels
      real(dp) :: misfit, model, loss
      integer :: n

      n = size(weights)
      if (data%noise%counts /= no_counts) then
         call weigh_counts(data%noise%law, data%noise%counts, data%y(first:first + n - 1), &
            weights, values, &
                           block(:n, :m + 1), misfit, model, self%moments)
      else
         kernels = best_kernels()
         call kernels%subtract(n, data%y(first:), weights, values, block(:, m + 1), misfit, model)
         misfit = sqrt(misfit)
         model = sqrt(model)
         if (misfit < least_safe_norm .or. max(misfit, model) > greatest_safe_norm) then
            misfit = norm(block(:n, m + 1))
            model = norm(pack((data%y(first:first + n - 1) - values)*weights, weights /= 0))
         end if
      end if
      call data%noise%reweigh(first, weights, block(:n, :m + 1), misfit, loss, self%moments)
      self%misfit = norm([self%misfit, misfit])
      self%loss = norm([self%loss, loss])
      self%model_norm = norm([self%model_norm, model])
   end subroutine add_residuals

   subroutine add_gradient(self, y, weights, values, block, used)
      type(sweep), intent(inout) :: self
      real(dp), intent(in), contiguous :: y(:), weights(:)
      real(dp), intent(inout), contiguous :: values(:), block(:, :)
      integer, intent(in) :: used
      real(dp), dimension(round_up(size(weights), lanes)) :: targets, squares
      type(kernel_set) :: kernels
      integer :: n, m, i

      n = size(weights)
      m = size(self%solution)
      targets(:n) = y(:n) - values
      squares(:n) = (weights*(1/self%unit))**2
      targets(n + 1:) = 0
      squares(n + 1:) = 0
      block(n + 1:size(targets), :) = 0
      if (used < n) then
         do i = 1, n
            if (weights(i) == 0) values(i) = targets(i) - dot_product(block(i, :m), self%solution)
         end do
         call clear_unused(weights, block)
         where (weights == 0) targets(:n) = 0
      end if
      kernels = best_kernels()
      call kernels%refine_block(size(targets)/lanes, size(block, 1), m, block, self%solution, &
                                squares, targets, self%high, self%low)
      where (weights /= 0) values = targets(:n)
      targets(:n) = targets(:n)*weights
      self%misfit = norm([self%misfit, norm(targets)])
   end subroutine add_gradient

   !> The sum over the lanes of what gather_gradient found.
   pure function gradient(self)
      class(sweep), intent(in) :: self
      real(dp) :: gradient(size(self%high, 2)), low(size(self%high, 2))
      integer :: lane

      gradient = 0
      low = sum(self%low, dim=1)
      do lane = 1, size(self%high, 1)
         call add_exactly(self%high(lane, :), gradient, low)
      end do
      gradient = gradient + low
   end function gradient

   !> A datum that is left out may hold NaN, which a weight of zero would not remove.
   pure subroutine clear_unused(weights, block)
      real(dp), intent(in) :: weights(:)
      real(dp), intent(inout) :: block(:, :)
      integer :: i

      do i = 1, size(weights)
         if (weights(i) == 0) block(i, :) = 0
      end do
   end subroutine clear_unused

   elemental subroutine add_exactly(x, high, low)
      real(dp), intent(in) :: x
      real(dp), intent(inout) :: high, low
      real(dp) :: total, taken

      total = high + x
      taken = total - high
      low = low + ((high - (total - taken)) + (x - taken))
      high = total
   end subroutine add_exactly

   pure subroutine subtract(n, y, values, residuals)
      integer, intent(in) :: n
      real(dp), intent(in) :: y(n), values(n)
      real(dp), intent(out) :: residuals(n)
      residuals = y - values
   end subroutine subtract

end module srrfit_sweep
