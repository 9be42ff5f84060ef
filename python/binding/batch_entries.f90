! Entry points for f2py: batches.

!> Fit the chosen curves singly, counted from 0; or if there are none, all the pending in lanes.
subroutine fit_batch(code, constants, x, y, sigma, ends, limits, ranges, starts, seeds, weighted, &
                     absolute_sigma, counts, effort, chosen, results, verdicts, &
                     n_code, n_constants, n_x, k, n_y, n_sigma, n, m, n_starts, width, n_seeds, &
                         n_chosen)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_batch, only: batch
   use srrfit_workspace, only: set_limits
   implicit none
   integer, intent(in) :: n_code, n_constants, k, m, width, n_seeds, n_chosen, effort
   integer(i8), intent(in) :: n_x, n_y, n_sigma, n, n_starts
   integer, intent(in) :: code(n_code)
   real(dp), intent(in) :: constants(n_constants), limits(m, 5), ranges(m, 2), seeds(width, n_seeds)
   real(dp), intent(in), target :: x(n_x, k), y(n_y), sigma(n_sigma), starts(m, n_starts)
   integer(i8), intent(in), target :: ends(n + 1)
   integer(i8), intent(in) :: chosen(n_chosen)
   logical, intent(in) :: weighted, absolute_sigma, counts
   real(dp), intent(inout), target :: results(width, n)
   integer, intent(inout), target :: verdicts(n)
   type(batch) :: curves

   call curves%source%compile(reshape(code, [4, n_code/4]), constants, m, &
       x(:min(n_x, maxval(ends(2:) - ends(:n))), :0))
   call set_limits(curves%limits, limits)
   curves%errors%absolute_sigma = absolute_sigma
   curves%counts = counts
   curves%weighted = weighted
   curves%effort = effort
   curves%low = ranges(:, 1)
   curves%high = ranges(:, 2)
   curves%seeds = seeds
   curves%ends(0:) => ends
   curves%x => x
   curves%y => y
   curves%sigma => sigma
   curves%starts => starts
   curves%results => results
   curves%verdicts => verdicts
   if (n_chosen == 0) call curves%fit_in_lanes()
   if (n_chosen > 0) call curves%fit_singly(chosen + 1)
end subroutine fit_batch
