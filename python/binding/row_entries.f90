! Entry points for f2py: workspaces, and the data, sources and factors in them.

subroutine open_workspace(n_parts, handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, handle_of
   implicit none
   integer, intent(in) :: n_parts
   integer(i8), intent(out) :: handle
   type(workspace), pointer :: work

   allocate (work)
   allocate (work%parts(n_parts), work%stores(n_parts))
   handle = handle_of(work)
end subroutine open_workspace

subroutine close_workspace(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(workspace), pointer :: work

   work => workspace_at(handle)
   deallocate (work)
end subroutine close_workspace

!> Begin to describe the part at this place, counted from 0. The calls that follow add to it.
subroutine set_data(handle, place, y, sigma, residuals, law, n, n_sigma, n_residuals)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, n, n_sigma, n_residuals
   integer, intent(in) :: place, law
   real(dp), intent(in), target :: y(n), sigma(n_sigma), residuals(n_residuals)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%last = place + 1
   associate (data => work%parts(work%last))
      data%number = work%last
      data%noise%law = law
      call point_at(n, y, data%y)
      call point_at(n_sigma, sigma, data%noise%sigma)
      if (n_residuals == n .and. n > 0) call point_at(n, residuals, data%residuals)
   end associate
end subroutine set_data

!> The part's design, or else the Jacobian that answers a request.
subroutine set_matrix(handle, elements, origin, row_stride, column_stride, is_design, n)
   use srrfit_base, only: dp, i8
   use srrfit_matrix, only: matrix_source
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, origin, row_stride, column_stride, n
   real(dp), intent(in), target :: elements(n)
   logical, intent(in) :: is_design
   type(matrix_source), pointer :: matrix
   type(workspace), pointer :: work

   work => workspace_at(handle)
   matrix => work%jacobian
   if (is_design) then
      allocate (work%stores(work%last)%matrix)
      matrix => work%stores(work%last)%matrix
      work%parts(work%last)%source => matrix
   end if
   call point_at(n, elements, matrix%elements)
   matrix%origin = origin + 1
   matrix%row_stride = row_stride
   matrix%column_stride = column_stride
end subroutine set_matrix

!> In m parameters, or in the m slots of the part's members. The first n_moving columns can shift.
subroutine set_formula(handle, code, constants, m, columns, n_moving, linear, n_code, n_constants, &
                       n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: part_store, workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: m, n_moving, n_code, n_constants, k, code(n_code)
   real(dp), intent(in) :: constants(n_constants)
   real(dp), intent(in), target :: columns(n, k)
   logical, intent(out) :: linear
   type(part_store), pointer :: store
   type(workspace), pointer :: work

   work => workspace_at(handle)
   store => work%stores(work%last)
   associate (data => work%parts(work%last))
      allocate (store%formula)
      call store%formula%compile(reshape(code, [4, n_code/4]), constants, m, columns, &
                                 store%members, n_moving)
      data%source => store%formula
      data%x => store%formula%data
      linear = store%formula%formula%is_linear_in(spread(.true., 1, m))
   end associate
end subroutine set_formula

!> The part's model is one that Python evaluates. x has no columns if it is not known.
subroutine set_callback(handle, has_derivatives, x, n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at_matrix
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: k
   logical, intent(in) :: has_derivatives
   real(dp), intent(in), target :: x(n, k)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%parts(work%last)%has_derivatives = has_derivatives
   if (k > 0) call point_at_matrix(n, k, x, work%parts(work%last)%x)
end subroutine set_callback

!> After tabulate, for rate equations: how many trajectories, and the time at which one failed.
subroutine get_trajectories(handle, n_trajectories, failed_at)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: n_trajectories
   real(dp), intent(out) :: failed_at
   type(workspace), pointer :: work

   work => workspace_at(handle)
   n_trajectories = work%stores(1)%formula%staged%solver%n
   failed_at = work%stores(1)%formula%staged%solver%failed_at
end subroutine get_trajectories

subroutine describe_formula(handle, iterates, mixes_rows)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   logical, intent(out) :: iterates, mixes_rows
   type(workspace), pointer :: work

   work => workspace_at(handle)
   iterates = work%parts(1)%source%formula%iterates()
   mixes_rows = work%parts(1)%source%mixes_rows
end subroutine describe_formula

!> The formula's values, and its derivatives by the first k parameters, or by its k slots.
subroutine tabulate(handle, point, n, k, values, jacobian, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: k, m
   real(dp), intent(in) :: point(m)
   real(dp), intent(out) :: values(n), jacobian(n, k)
   integer :: j
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (k == 0) then
      call work%stores(1)%formula%tabulate(point, [integer ::], values)
   else
      call work%stores(1)%formula%tabulate(point, [(j, j=1, min(k, m))], values, jacobian)
   end if
end subroutine tabulate

!> The weighted norms of the formula's values and of their difference from those expected. Values
!> that are not finite agree if they are the same.
subroutine compare(handle, point, expected, sigma, difference, magnitude, m, n, n_sigma)
   !f2py threadsafe
   use srrfit_base, only: dp, i8, norm, is_finite
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n, n_sigma
   integer, intent(in) :: m
   real(dp), intent(in) :: point(m), expected(n), sigma(n_sigma)
   real(dp), intent(out) :: difference, magnitude
   real(dp), allocatable :: values(:), misses(:)
   real(dp) :: weight
   integer(i8) :: i
   type(workspace), pointer :: work

   work => workspace_at(handle)
   allocate (values(n), misses(n))
   call work%stores(1)%formula%tabulate(point, [integer ::], values)
   do i = 1, n
      weight = 1/sigma(min(i, n_sigma))
      misses(i) = (values(i) - expected(i))*weight
      if (.not. is_finite(misses(i))) then
         if (.not. weight > 0 .or. values(i) == expected(i) .or. &
             values(i) /= values(i) .and. expected(i) /= expected(i)) misses(i) = 0
         values(i) = 0
      end if
      if (values(i) /= 0) values(i) = values(i)*weight
   end do
   difference = norm(misses)
   magnitude = norm(values)
end subroutine compare

!> Merge a factor into the workspace's. A second layer is its unweighted triangle. If k is 0, the
!> layers are in transit, as rows.
subroutine absorb_factor(handle, triangles, n_rows, lightest, heaviest, k, k2, layers)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_factor, only: triangular_factor
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n_rows
   integer, intent(in) :: k, k2, layers
   real(dp), intent(in) :: triangles(k, k2, layers), lightest, heaviest
   type(workspace), pointer :: work
   type(triangular_factor) :: other

   work => workspace_at(handle)
   if (k > 0) then
      other%r = triangles(:, :, 1)
      if (layers == 2) other%unweighted = triangles(:, :, 2)
   else if (layers == 2) then
      call other%take_rows(work%in_transit(1), work%in_transit(2))
   else
      call other%take_rows(work%in_transit(1))
   end if
   other%n_rows = n_rows
   other%lightest = lightest
   other%heaviest = heaviest
   if (work%factor%is_begun()) then
      call work%factor%absorb(other)
   else
      call other%move_to(work%factor)
   end if
end subroutine absorb_factor

!> For a grouped factor k is -1, and its layers are put in transit.
subroutine factor_shape(handle, k, layers, n_rows, lightest, heaviest)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: k, layers
   integer(i8), intent(out) :: n_rows
   real(dp), intent(out) :: lightest, heaviest
   type(workspace), pointer :: work

   work => workspace_at(handle)
   k = 0
   if (allocated(work%factor%r)) k = size(work%factor%r, 1)
   layers = merge(2, 1, work%factor%is_stiff())
   if (work%factor%is_grouped()) then
      k = -1
      work%in_transit(1) = work%factor%as_rows(weighted=.true.)
      if (layers == 2) work%in_transit(2) = work%factor%as_rows(weighted=.false.)
   end if
   n_rows = work%factor%n_rows
   lightest = work%factor%lightest
   heaviest = work%factor%heaviest
end subroutine factor_shape

subroutine get_factor(handle, k, layers, triangles)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: k, layers
   real(dp), intent(out) :: triangles(k, k, layers)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   triangles(:, :, 1) = work%factor%r
   if (layers == 2) triangles(:, :, 2) = work%factor%unweighted
end subroutine get_factor
