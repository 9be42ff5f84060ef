! Entry points for f2py: sparse matrices, parameters by group, and several sets of data.
! Columns and parameters count from 0 on Python's side.

subroutine put_sparse(handle, place, ends, columns, values, n_columns, n_ends, n, n_values)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: place, n_columns, n_ends
   integer(i8), intent(in) :: n, n_values, ends(n_ends)
   integer, intent(in) :: columns(n)
   real(dp), intent(in) :: values(n_values)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   associate (matrix => work%shelf(place))
      matrix%n_rows = n_ends - 1
      matrix%n_columns = n_columns
      if (allocated(matrix%ends)) deallocate (matrix%ends)
      allocate (matrix%ends(0:n_ends - 1), source=ends)
      matrix%columns = columns + 1
      matrix%values = values
   end associate
end subroutine put_sparse

subroutine sparse_shape(handle, place, n_rows, n_entries, n_columns)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: place
   integer, intent(out) :: n_rows, n_columns
   integer(i8), intent(out) :: n_entries
   type(workspace), pointer :: work

   work => workspace_at(handle)
   n_rows = work%shelf(place)%n_rows
   n_entries = work%shelf(place)%n_entries()
   n_columns = work%shelf(place)%n_columns
end subroutine sparse_shape

subroutine get_sparse(handle, place, n_rows, n, ends, columns, values)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: place, n_rows
   integer(i8), intent(in) :: n
   integer(i8), intent(out) :: ends(n_rows + 1)
   integer, intent(out) :: columns(n)
   real(dp), intent(out) :: values(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   ends = work%shelf(place)%ends(:n_rows)
   columns = work%shelf(place)%columns(:n) - 1
   values = work%shelf(place)%values(:n)
end subroutine get_sparse

!> The first matrix on the shelf is the design.
subroutine use_design(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%design%view(work%shelf(0))
   work%data%source => work%design
   work%sparse = .true.
end subroutine use_design

!> The rows will be sparse, though the workspace does not see them.
subroutine expect_sparse(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%sparse = .true.
end subroutine expect_sparse

!> A slot without an index has -1.
subroutine set_members(handle, base, indices, codes, k, n, n_indices)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer(i8), intent(in) :: n
   integer, intent(in) :: k, n_indices, base(k), indices(k)
   integer, intent(in), target :: codes(n, n_indices)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (.not. allocated(work%members)) allocate (work%members)
   work%members%base = base + 1
   work%members%index = indices + 1
   work%members%codes => codes
   work%sparse = .true.
end subroutine set_members

!> A formula in the members that were set last, for the n rows of the data after first.
subroutine add_set(handle, place, n_sets, first, code, constants, columns, linear, n_code, &
   n_constants, n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer(i8), intent(in) :: first, n
   integer, intent(in) :: place, n_sets, n_code, n_constants, k, code(n_code)
   real(dp), intent(in) :: constants(n_constants)
   real(dp), intent(in), target :: columns(n, k)
   logical, intent(out) :: linear
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (place == 0) allocate (work%sets(n_sets), work%parts(n_sets))
   linear = .not. allocated(work%errors)
   call move_alloc(work%errors, work%sets(place + 1)%errors)
   associate (m => size(work%members%base))
      call work%sets(place + 1)%compile(reshape(code, [4, n_code/4]), constants, m, columns, &
         work%members)
      linear = linear .and. work%sets(place + 1)%formula%is_linear_in(spread(.true., 1, m))
   end associate
   deallocate (work%members)
   if (.not. associated(work%data%y)) return
   work%parts(place + 1) = work%data%of_rows(first + 1, first + n, work%sets(place + 1))
end subroutine add_set

!> As many of the candidates as the formula is linear in together.
subroutine linear_subset(handle, candidates, chosen, m)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, candidates(m)
   integer, intent(out) :: chosen(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   chosen = merge(1, 0, work%formula%formula%linear_subset(candidates /= 0))
end subroutine linear_subset

!> Of the root, the null space and the gradients on the shelf. The components go before them.
subroutine propagate_sparse(handle, scale, n, stderr)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_covariance, only: propagate_rows
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   real(dp), intent(in) :: scale
   integer, intent(in) :: n
   real(dp), intent(out) :: stderr(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call propagate_rows(work%shelf(1), work%shelf(2), scale, work%shelf(3), work%shelf(0), stderr)
end subroutine propagate_sparse

!> Of the root on the shelf.
subroutine correlate_sparse(handle, undetermined, correlation, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_covariance, only: correlate_rows
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, undetermined(m)
   real(dp), intent(out) :: correlation(m, m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call correlate_rows(work%shelf(1), undetermined /= 0, correlation)
end subroutine correlate_sparse
