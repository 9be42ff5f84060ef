! Entry points for f2py: sparse matrices, and parameters by group.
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
   associate (matrix => work%in_transit(place))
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
   n_rows = work%in_transit(place)%n_rows
   n_entries = work%in_transit(place)%n_entries()
   n_columns = work%in_transit(place)%n_columns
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
   ends = work%in_transit(place)%ends(:n_rows)
   columns = work%in_transit(place)%columns(:n) - 1
   values = work%in_transit(place)%values(:n)
end subroutine get_sparse

!> The first matrix in transit is the part's design.
subroutine use_design(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: part_store, workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(part_store), pointer :: store
   type(workspace), pointer :: work

   work => workspace_at(handle)
   store => work%stores(work%last)
   associate (given => work%in_transit(0))
      allocate (store%design, store%design_rows)
      store%design_rows%n_rows = given%n_rows
      store%design_rows%n_columns = given%n_columns
      call move_alloc(given%ends, store%design_rows%ends)
      call move_alloc(given%columns, store%design_rows%columns)
      call move_alloc(given%values, store%design_rows%values)
      call store%design%view(store%design_rows)
      work%parts(work%last)%source => store%design
   end associate
   work%sparse = .true.
end subroutine use_design

!> For the part's model, which is set next. A slot without an index has -1.
subroutine set_members(handle, base, indices, codes, k, n, n_indices)
   use srrfit_base, only: i8
   use srrfit_workspace, only: part_store, workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer(i8), intent(in) :: n
   integer, intent(in) :: k, n_indices, base(k), indices(k)
   integer, intent(in), target :: codes(n, n_indices)
   type(part_store), pointer :: store
   type(workspace), pointer :: work

   work => workspace_at(handle)
   store => work%stores(work%last)
   allocate (store%members)
   store%members%base = base + 1
   store%members%index = indices + 1
   store%members%codes => codes
   work%parts(work%last)%members => store%members
   work%sparse = .true.
end subroutine set_members

!> Of the root, the null space and the gradients in transit. The components go before them.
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
   call propagate_rows(work%in_transit(1), work%in_transit(2), scale, work%in_transit(3), &
      work%in_transit(0), stderr)
end subroutine propagate_sparse

!> Of the root in transit.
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
   call correlate_rows(work%in_transit(1), undetermined /= 0, correlation)
end subroutine correlate_sparse
