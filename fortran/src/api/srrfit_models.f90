!> The types that a Fortran program extends to give a model, and the loop that evaluates them.
module srrfit_models
   use srrfit_base, only: dp, i8, nan
   use srrfit_designs, only: check_entries
   use srrfit_drivers, only: evaluator, needs_nothing, needs_derivatives, needs_time
   use srrfit_kernels, only: block_rows
   use srrfit_matrix, only: matrix_source
   use srrfit_minimiser, only: minimiser
   use srrfit_options, only: fit_status
   use srrfit_sparse, only: sparse_rows, no_rows
   use srrfit_sparse_source, only: sparse_source
   use srrfit_status, only: remark_on, refused
   implicit none
   private
   public :: block_model, row_model, sparse_model, curve_model, answer_from_model, has_derivatives

   !> A model of many data at a time. Without with_derivatives, they are taken by differences.
   type, abstract :: block_model
      logical, private :: lacks_derivatives = .false.
   contains
      procedure(block_values), deferred :: values
      procedure :: with_derivatives
   end type block_model

   !> A model of one datum at a time. Without with_gradient, derivatives are taken by differences.
   type, abstract, extends(block_model) :: row_model
   contains
      procedure(row_value), deferred :: value
      procedure :: with_gradient
      procedure :: values => row_values
   end type row_model

   !> A model of one datum at a time, each of which depends on few of the parameters.
   type, abstract, extends(block_model) :: sparse_model
   contains
      procedure(sparse_row), deferred :: row
      procedure :: values => sparse_values
   end type sparse_model

   !> A curve whose x may have errors. Both arrays have a row for each datum, and a column for each
   !> variable. Without sigma_x, or where it is zero, x is exact.
   type, abstract, extends(block_model) :: curve_model
      real(dp), allocatable :: x(:, :), sigma_x(:, :)
   contains
      procedure(curve_values), deferred :: curve
      procedure :: values => values_at_x
   end type curve_model

   abstract interface
      !> y(k) is the model at x(k, :).
      subroutine curve_values(self, x, p, y)
         import :: curve_model, dp
         implicit none
         class(curve_model), intent(inout) :: self
         real(dp), intent(in) :: x(:, :), p(:)
         real(dp), intent(out) :: y(:)
      end subroutine curve_values

      !> y is the model for datum i. For k up to n, dydp(k) is its derivative by p(columns(k)), and
      !> the others are zero. Both arrays have room for every parameter.
      subroutine sparse_row(self, i, p, y, n, columns, dydp)
         import :: sparse_model, dp
         implicit none
         class(sparse_model), intent(inout) :: self
         integer, intent(in) :: i
         real(dp), intent(in) :: p(:)
         real(dp), intent(out) :: y, dydp(:)
         integer, intent(out) :: n, columns(:)
      end subroutine sparse_row

      !> y(k) is the model for datum first + k - 1.
      subroutine block_values(self, first, p, y)
         import :: block_model, dp
         implicit none
         class(block_model), intent(inout) :: self
         integer, intent(in) :: first
         real(dp), intent(in) :: p(:)
         real(dp), intent(out) :: y(:)
      end subroutine block_values

      function row_value(self, i, p) result(y)
         import :: row_model, dp
         implicit none
         class(row_model), intent(inout) :: self
         integer, intent(in) :: i
         real(dp), intent(in) :: p(:)
         real(dp) :: y
      end function row_value
   end interface

contains

   !> dydp(k, j) is the derivative of y(k) by p(j).
   subroutine with_derivatives(self, first, p, y, dydp)
      class(block_model), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:), dydp(:, :)

      self%lacks_derivatives = first + size(p) > 0  ! always; no argument is left unused
      y = nan
      dydp = nan
   end subroutine with_derivatives

   !> y is the model for datum i, and dydp(j) its derivative by p(j).
   subroutine with_gradient(self, i, p, y, dydp)
      class(row_model), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y, dydp(:)

      self%lacks_derivatives = i + size(p) > 0  ! always; no argument is left unused
      y = nan
      dydp = nan
   end subroutine with_gradient

   !> A block's values, a datum at a time.
   recursive subroutine row_values(self, first, p, y)
      class(row_model), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:)
      integer :: k

      do k = 1, size(y)
         y(k) = self%value(first + k - 1, p)
      end do
   end subroutine row_values

   !> Likewise.
   recursive subroutine sparse_values(self, first, p, y)
      class(sparse_model), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:)
      real(dp) :: dydp(size(p))
      integer :: columns(size(p)), n, k

      do k = 1, size(y)
         call self%row(first + k - 1, p, y(k), n, columns, dydp)
      end do
   end subroutine sparse_values

   !> The curve at the data's own x.
   recursive subroutine values_at_x(self, first, p, y)
      class(curve_model), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:)
      call self%curve((self%x(first:first + size(y) - 1, :)), p, y)
   end subroutine values_at_x

   !> Whether the model has overridden the default, found by asking for the first datum.
   recursive logical function has_derivatives(model, p)
      class(block_model), intent(inout) :: model
      real(dp), intent(in) :: p(:)
      real(dp) :: y(1), dydp(1, size(p))

      select type (model)
      class is (sparse_model)
      class is (row_model)
         call model%with_gradient(1, p, y(1), dydp(1, :))
      class default
         call model%with_derivatives(1, p, y, dydp)
      end select
      has_derivatives = .not. model%lacks_derivatives
   end function has_derivatives

   !> Make one sweep of the model, in the order of the data, for whatever the task needs next.
   recursive subroutine answer_from_model(task, model, requests)
      class(minimiser), intent(inout) :: task
      class(block_model), intent(inout) :: model
      type(evaluator), intent(inout) :: requests
      real(dp), allocatable :: point(:), y(:)
      real(dp), allocatable, target :: dydp(:, :)
      type(matrix_source), target :: derivatives
      integer :: request, n, height, first, last

      n = size(task%parts(1)%y)
      allocate (point(size(task%point)))
      request = requests%next_request(task, point)
      if (request == needs_nothing .or. request == needs_time) return
      select type (model)
      class is (sparse_model)
         call list_rows(task, model, requests, point)
         return
      class is (curve_model)
         if (requests%callbacks(1)%is_shifting) then
            allocate (y(n))
            call model%curve(requests%callbacks(1)%shifts%probe, point, y)
            call requests%give_values(task, y)
            return
         end if
      end select
      height = min(n, block_rows(size(point)))
      allocate (y(merge(n, height, task%settings%by_differences())))
      do first = 1, n, height
         last = min(n, first + height - 1)
         if (task%settings%by_differences()) then
            call model%values(first, point, y(first:last))
            if (last == n) call requests%give_values(task, y)
            cycle
         else if (request == needs_derivatives) then
            call tabulate(model, first, point, y(:last - first + 1), height, dydp, derivatives)
         else
            call model%values(first, point, y(:last - first + 1))
         end if
         call requests%give_rows(task, int(first, i8), y(:last - first + 1), derivatives)
         if (task%done) return
      end do
   end subroutine answer_from_model

   recursive subroutine list_rows(task, model, requests, p)
      class(minimiser), intent(inout) :: task
      class(sparse_model), intent(inout) :: model
      type(evaluator), intent(inout) :: requests
      real(dp), intent(in) :: p(:)
      integer, parameter :: height = 4096
      real(dp), target :: y(height)
      real(dp) :: dydp(size(p))
      integer :: columns(size(p)), n, i
      type(sparse_rows), target :: rows
      type(sparse_source) :: source
      type(fit_status) :: status

      rows = no_rows(size(p))
      call source%view(rows)
      source%values => y
      do i = 1, size(task%parts(1)%y)
         call model%row(i, p, y(rows%n_rows + 1), n, columns, dydp)
         call check_entries(rows, columns(:min(n, size(p))), n, i, status)
         if (.not. status%ok()) then
            call task%give_up(refused, remark_on(trim(status%message)))
            return
         end if
         call rows%add_row(columns(:n), dydp(:n))
         if (rows%n_rows < height .and. i < size(task%parts(1)%y)) cycle
         call requests%give_source(task, int(i - rows%n_rows + 1, i8), int(i, i8), source)
         rows%n_rows = 0
      end do
   end subroutine list_rows

   !> A row model's derivatives are stored by rows, and transposed as they are folded.
   recursive subroutine tabulate(model, first, p, y, height, dydp, derivatives)
      class(block_model), intent(inout) :: model
      integer, intent(in) :: first, height
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:)
      real(dp), allocatable, target, intent(inout) :: dydp(:, :)
      type(matrix_source), intent(inout) :: derivatives
      integer :: k

      select type (model)
      class is (row_model)
         if (.not. allocated(dydp)) allocate (dydp(size(p), height))
         do k = 1, size(y)
            call model%with_gradient(first + k - 1, p, y(k), dydp(:, k))
         end do
         call derivatives%view(dydp, transposed=.true.)
      class default
         if (.not. allocated(dydp)) allocate (dydp(height, size(p)))
         call model%with_derivatives(first, p, y, dydp(:size(y), :))
         call derivatives%view(dydp, transposed=.false.)
      end select
   end subroutine tabulate

end module srrfit_models
