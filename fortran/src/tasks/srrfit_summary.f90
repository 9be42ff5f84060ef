!> The statistics at the point where a minimiser has ended.
module srrfit_summary
   use srrfit_base, only: dp, nan
   use srrfit_minimiser, only: minimiser
   use srrfit_robust, only: robust_none, variance_factor
   use srrfit_solution, only: solution, weight_history, summarise, role_fixed, role_tied, &
                              role_at_bound
   implicit none
   private
   public :: summarise_minimum

contains

   !> It takes the solver's factor, so call it once.
   subroutine summarise_minimum(task, fit)
      class(minimiser), intent(inout) :: task
      type(solution), intent(out) :: fit
      real(dp), allocatable :: chain(:, :)
      integer, allocatable :: columns(:)

      call task%solver%here%release_redundant()
      associate (here => task%solver%here, limits => task%constraints)
         columns = task%free(here%movable)
         fit%values = task%point
         allocate (fit%roles(size(task%point)), source=role_fixed)
         fit%roles(limits%tied) = role_tied
         fit%roles(task%free) = role_at_bound
         allocate (chain(size(limits%tied), size(columns)))
         call limits%apply_ties(fit%values, columns, chain)
         associate (solved => here%movable(here%resolved%kept))
            call here%resolved%factor%shift(task%solver%trial(solved) - here%values(solved))
         end associate
         call summarise(here%resolved, columns, task%solver%misfit, task%errors, fit, &
                        history_of(task), limits%tied, chain)
      end associate
      fit%robust_scale = task%robust%scale
      fit%prior_unit = task%constraints%prior_unit
      fit%on_kink = task%solver%on_kink
      call mark_ties_to_bounds(task, fit)
   end subroutine summarise_minimum

   type(weight_history) function history_of(task) result(history)
      class(minimiser), intent(in) :: task
      real(dp) :: n, m

      allocate (history%prior_width, source=task%constraints%prior_width)
      history%prior_unit = task%constraints%prior_unit
      if (allocated(task%constraints%prior_root)) then
         history%correlated = task%constraints%correlated
         history%prior_root = task%constraints%prior_root
      end if
      history%robust = task%robust%scheme /= robust_none .and. &
                       task%settings%policy%corrects_robust_errors
      if (.not. history%robust) return
      history%variance_factor = variance_factor(task%robust%scheme)
      n = real(task%solver%here%factor%n_rows, dp)
      m = size(task%solver%here%resolved%kept)
      if (n > m .and. m > 0) history%scatter = task%robust%scatter_from(task%solver%here%moments, &
                                                                        n, m)
   end function history_of

   !> A tied parameter that follows only parameters at their bounds has no symmetric error either.
   subroutine mark_ties_to_bounds(task, fit)
      class(minimiser), intent(in) :: task
      type(solution), intent(inout) :: fit
      integer :: k

      do k = 1, size(task%constraints%tied)
         associate (j => task%constraints%tied(k), tie => task%constraints%ties(k)%formula)
            if (fit%stderr(j) /= 0 .or. .not. tie%uses_any(fit%roles == role_at_bound)) cycle
            fit%stderr(j) = nan
            fit%uncertainty(j) = nan
         end associate
      end do
   end subroutine mark_ties_to_bounds

end module srrfit_summary
