!> Linear least squares: one sweep for the factor, and one for the residuals, which also refines the
!> solution where its condition calls for that.
module srrfit_linear
   use srrfit_base, only: dp, i8, eps, infinity, indices_of, is_finite, norm
   use srrfit_factor, only: triangular_factor
   use srrfit_part, only: part
   use srrfit_rank, only: resolved_factor, resolve
   use srrfit_solution, only: solution, error_model, summarise, role_fixed, role_free
   use srrfit_sweep, only: sweep, segment_rows, gather_nothing, gather_factor, gather_gradient
   implicit none
   private
   public :: add_linear_rows, fold_parts, rows_for_a_second, solve_linear, find_residuals

   !> With weights further apart than this, a singular triangle is checked on the unweighted rows.
   real(dp), parameter :: uneven_weights = 16
   !> The relative error of a value that calls for refining, in a large fit and in a small one,
   !> which has fewer elements than small_fit and refines at next to no cost.
   real(dp), parameter :: tolerable_error = 1e-11_dp, tolerable_if_small = 1e-14_dp
   integer, parameter :: small_fit = 20000
   integer, parameter :: most_refinements = 4  !< each gains a factor eps*condition
   !> Of the misfit: a correction below this leaves chi2 right to eight digits.
   real(dp), parameter :: settled_correction = 1e-4_dp

contains

   !> Fold rows first to last of a linear model with m parameters into the factor, which is begun
   !> if it is empty. If the rows can be read again, judging stiff weights is left to solve_linear.
   recursive subroutine add_linear_rows(factor, m, data, rereadable, first, last)
      type(triangular_factor), intent(inout) :: factor
      integer, intent(in) :: m
      type(part), intent(in) :: data
      logical, intent(in) :: rereadable
      integer(i8), intent(in), optional :: first, last
      type(part) :: unrecorded
      type(sweep) :: pass
      integer :: j

      if (rereadable) factor%stiff_ratio = infinity
      call factor%move_to(pass%factor)
      pass%gathers = gather_factor
      pass%n_columns = m
      unrecorded = data
      nullify (unrecorded%residuals)
      call data%source%move_to([(0.0_dp, j=1, m)], [(j, j=1, m)])
      call pass%add_rows(unrecorded, first, last)
      call pass%finish()
      call pass%factor%move_to(factor)
   end subroutine add_linear_rows

   !> Make the factor that of every row of these parts, in one sweep.
   recursive subroutine fold_parts(factor, m, parts, stiff_ratio)
      type(triangular_factor), intent(inout) :: factor
      integer, intent(in) :: m
      type(part), intent(in) :: parts(:)
      real(dp), intent(in) :: stiff_ratio
      type(part) :: unrecorded(size(parts))
      type(sweep) :: pass
      integer :: j

      unrecorded = parts
      do j = 1, size(parts)
         nullify (unrecorded(j)%residuals)
      end do
      call factor%clear()
      call pass%begin(gather_factor, m)
      pass%factor%stiff_ratio = stiff_ratio
      call pass%add_parts(unrecorded, [(0.0_dp, j=1, m)], [(j, j=1, m)])
      call pass%factor%move_to(factor)
   end subroutine fold_parts

   !> How many rows fold in about a second: whole segments, so that pauses change no bit.
   pure integer(i8) function rows_for_a_second(m, cost) result(rows)
      integer, intent(in) :: m, cost
      real(dp), parameter :: operations = 3e10_dp, a_column = 40, a_row = 100  ! as timed
      integer(i8), parameter :: least_rows = 256  ! a block

      rows = int(operations/(real(m, dp)**2 + a_column*m + a_row + cost), i8)
      if (rows > segment_rows(m)) rows = segment_rows(m)*(rows/segment_rows(m))
      rows = max(rows, least_rows)
   end function rows_for_a_second

   !> Solve for the parameters that are not fixed; start has the values of those that are.
   !> Given any parts, find the residuals too.
   recursive subroutine solve_linear(factor, start, fixed, errors, fit, parts)
      type(triangular_factor), intent(inout) :: factor
      real(dp), intent(in) :: start(:)
      logical, intent(in) :: fixed(:)
      type(error_model), intent(in) :: errors
      type(solution), intent(out) :: fit
      type(part), intent(in) :: parts(:)
      type(resolved_factor) :: resolved
      integer :: free(count(.not. fixed))
      integer, allocatable :: solved(:)
      real(dp) :: misfit

      free = indices_of(.not. fixed)
      fit%values = merge(start, 0.0_dp, fixed)
      fit%roles = merge(role_fixed, role_free, fixed)
      call resolve_free(factor, fit%values, free, resolved)
      if (size(parts) > 0 .and. size(resolved%kept) < size(free) .and. &
          factor%heaviest > uneven_weights*factor%lightest .and. &
             .not. factor%is_stiff()) then
         call fold_parts(factor, size(start), parts, stiff_ratio=1.0_dp)
         call resolve_free(factor, fit%values, free, resolved)
      end if
      solved = free(resolved%kept)
      fit%values(solved) = resolved%factor%step()
      call resolved%factor%set_right_side(spread(0.0_dp, 1, size(solved)))
      if (size(parts) > 0) then
         if (needs_refining(resolved, fit%values(solved), &
                            norm(factor%column_norms()*fit%values)) .and. &
                            are_independent(parts)) then
            call refine(parts, solved, resolved, fit%values)
         else
            call find_residuals(parts, fit%values)
         end if
      end if
      misfit = resolved%factor%rest()
      call summarise(resolved, free, misfit, errors, fit)
   end subroutine solve_linear

   !> Whitening has rounding errors of its own, so correlated data gain nothing from refining.
   pure logical function are_independent(parts)
      type(part), intent(in) :: parts(:)
      integer :: k
      are_independent = .not. any([(associated(parts(k)%noise%correlation), k=1, size(parts))])
   end function are_independent

   subroutine resolve_free(factor, values, free, resolved)
      type(triangular_factor), intent(in) :: factor
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: free(:)
      type(resolved_factor), intent(out) :: resolved
      type(triangular_factor) :: reduced

      if (size(free) == size(values)) then
         call resolve(factor, 0.0_dp, resolved)
      else
         reduced = factor
         call reduced%shift(values)
         call reduced%keep(free)
         call resolve(reduced, 0.0_dp, resolved)
      end if
   end subroutine resolve_free

   !> Write the parts' residuals at these values.
   recursive subroutine find_residuals(parts, values)
      type(part), intent(in) :: parts(:)
      real(dp), intent(in) :: values(:)
      type(sweep) :: pass

      call pass%begin(gather_nothing, 0)
      call pass%add_parts(parts, values, [integer ::])
   end subroutine find_residuals

   !> Whether rounding may have cost a value too much.
   !> terms is the size of the model's terms before they cancel.
   pure logical function needs_refining(resolved, values, terms)
      type(resolved_factor), intent(in) :: resolved
      real(dp), intent(in) :: values(:), terms
      real(dp) :: condition, wanted

      needs_refining = .false.
      if (size(values) == 0) return
      condition = maxval(resolved%spreads*resolved%norms)
      wanted = merge(tolerable_if_small, tolerable_error, &
                     resolved%factor%n_rows*size(values) < small_fit)
      needs_refining = any(eps*resolved%spreads*(terms + condition*resolved%factor%rest()) &
                           > wanted*abs(values))
   end function needs_refining

   !> Iterative refinement by the seminormal equations, with residuals and gradient compensated.
   recursive subroutine refine(parts, solved, resolved, values)
      type(part), intent(in) :: parts(:)
      integer, intent(in) :: solved(:)
      type(resolved_factor), intent(inout) :: resolved
      real(dp), intent(inout) :: values(:)
      real(dp), dimension(size(solved)) :: gradient, z, step, before
      real(dp) :: all_gradients(size(values)), doubt, condition
      type(sweep) :: pass
      integer :: iteration, j

      condition = maxval(resolved%spreads*resolved%norms)
      pass%unit = scale(1.0_dp, exponent(resolved%factor%heaviest))
      ! A caller's own routine may be slow.
      do iteration = 1, merge(most_refinements, 1, parts(1)%source%thread_safe)
         pass%solution = values
         call pass%begin(gather_gradient, size(values))
         call pass%add_parts(parts, [(0.0_dp, j=1, size(values))], [(j, j=1, size(values))])
         all_gradients = pass%gradient()
         gradient = all_gradients(solved)*pass%unit
         z = gradient
         call resolved%factor%solve_transposed(z)
         z = z*pass%unit
         step = resolved%factor%step(z)
         ! The gradient squares the condition. With stiff weights its rounding alone would outweigh
         ! the correction, and the pivoted factor is the better answer.
         doubt = 8*eps*norm(gradient*resolved%spreads)*pass%unit
         if (.not. (all(is_finite(step)) .and. doubt <= maxval(abs(step)/resolved%spreads))) exit
         before = values(solved)
         values(solved) = before + step
         call resolved%factor%set_right_side(z)
         call resolved%factor%shift(values(solved) - before)
         if (norm(z) < pass%misfit) then
            call resolved%factor%set_right_side(rest=pass%misfit*sqrt(1 - (norm(z)/pass%misfit)**2))
         else
            call resolved%factor%set_right_side(rest=0.0_dp)
         end if
         if (all(values(solved) == before)) exit
         ! Nearly exact fits go on, to settle chi2.
         if (norm(z) < settled_correction*pass%misfit .and. &
             all(8*condition*norm(z)*resolved%spreads <= abs(values(solved)))) exit
      end do
   end subroutine refine

end module srrfit_linear
