!> How far the best find of a search can be trusted, and so whether the search must go on.
module srrfit_doubts
   use srrfit_base, only: dp, i8, norm
   use srrfit_counts, only: no_counts
   use srrfit_finds, only: slight
   use srrfit_part, only: standardise
   use srrfit_search_state, only: search_state, variation_of
   use srrfit_structure, only: structure_in, is_far_above
   use srrfit_survey, only: rows_by_x, residuals_of
   implicit none
   private
   public :: is_poor, has_searched_enough, is_in_doubt, misses_sigma, look_for_twin, has_rival, &
      structure_left, has_larger_subset

   !> Rows in a subset: at first, and if the fit that it leads to leaves structure in the whole.
   integer, parameter, public :: subset_rows(2) = [1000, 16000]
   integer, parameter, public :: few_votes = 3  !< with fewer, the best was found by luck
   !> Batches without an improvement, as a base and for each parameter drawn, after which the search
   !> ends: if the best fit looks right, and if it does not.
   integer, parameter :: patience(2) = [4, 3], patience_in_doubt(2) = [25, 20]
   real(dp), parameter :: some_structure = 0.7_dp  !< of what is plain: reason enough to go on
   real(dp), parameter :: most_work = 3e10_dp  !< operations: a second or two
   integer, parameter :: most_calls = 30000  !< of the user's code, whose cost is not known
   !> The same, if only a poor fit led to the search.
   integer, parameter :: most_unasked_calls = 4000

contains

   !> Of a fit that has converged. Residuals that follow x will do, if they are small enough.
   logical function is_poor(self)
      class(search_state), intent(inout) :: self
      real(dp), allocatable :: z(:)

      self%rows = rows_by_x(self)
      z = residuals_of(self)
      associate (variation => variation_of(self))
         is_poor = any(self%result%undetermined) .or. norm(z) > 0.7_dp*variation .or. &
                   structure_in(z) > 1 .and. norm(z) > 0.05_dp*variation
      end associate
   end function is_poor

   !> Whether the plain draws should end.
   logical function has_searched_enough(self) result(enough)
      class(search_state), intent(inout) :: self
      real(dp) :: work
      integer :: waits(2)

      waits = patience_in_doubt
      if (self%found%best%sound .and. .not. self%found%is_ambiguous()) then
         if (self%found%is_exact() .or. &
             structure_in(self%found%best%residuals) < some_structure) then
            if (self%draws%pace_of(self%found%best%values) <= 1) waits = patience
         end if
      end if
      work = real(self%sweeps - self%first_sweep, dp)/max(1, self%effort)
      if (associated(self%source)) then
         enough = work*size(self%rows)*(self%source%cost + &
                                        real(size(self%given), dp)**2) > most_work
      else
         enough = work*(1 + count(self%solved)) > merge(most_unasked_calls, most_calls, &
            self%is_unasked)
      end if
      if (self%is_crowded .and. self%scouts_sent > 0) enough = enough .or. .not. is_in_doubt(self)
      enough = enough .or. size(self%rows) == 0 .or. size(self%order) == 0 .or. &
               self%stale/max(1, self%effort) >= waits(1) + waits(2)*size(self%order)
   end function has_searched_enough

   !> Whether the best find may well not be the best that there is.
   logical function is_in_doubt(self)
      class(search_state), intent(in) :: self

      associate (found => self%found)
         is_in_doubt = .not. found%best%sound
         if (is_in_doubt .or. found%is_exact()) return
         is_in_doubt = structure_in(found%best%residuals) > some_structure
         if (self%scouts_sent < 2) then  ! the second scout is the one for circuits and waves
            is_in_doubt = is_in_doubt .or. is_mirrored(self, found%best%values)
         else if (found%votes >= few_votes) then
            return
         end if
         is_in_doubt = is_in_doubt .or. misses_sigma(self) .or. &
                       self%draws%wave_column > 0 .and. .not. found%explains(0.9_dp)
      end associate
   end function is_in_doubt

   !> Whether the best find is far above a sigma that was given.
   pure logical function misses_sigma(self)
      class(search_state), intent(in) :: self
      misses_sigma = (self%weighted .or. self%counts /= no_counts) .and. &
                     is_far_above(self%found%best%loss**2, self%found%dof)
   end function misses_sigma

   !> Of the best and a find with its curve but another meaning, keep the one that will lose.
   subroutine look_for_twin(self)
      class(search_state), intent(inout) :: self

      associate (best => self%found%best, new => self%candidate)
         if (.not. self%found%has_best_curve(new)) return
         if (aint(new%blemish) /= aint(best%blemish)) return
         if (.not. self%prefers%tells_apart(new%values, best%values, self%margins)) return
         self%twin = new
         if (new%blemish < best%blemish - slight) self%twin = best
      end associate
   end subroutine look_for_twin

   !> A circuit's mirror image, with negative exponents and sizes, is no rival to a physical fit.
   logical function has_rival(self)
      class(search_state), intent(in) :: self

      has_rival = self%found%is_ambiguous()
      if (has_rival) has_rival = is_mirrored(self, self%found%best%values) .or. &
                                 .not. is_mirrored(self, self%found%rival%values)
   end function has_rival

   !> Whether these values have both a negative exponent and a negative size.
   pure logical function is_mirrored(self, values)
      class(search_state), intent(in) :: self
      real(dp), intent(in) :: values(:)

      is_mirrored = any(values < 0 .and. self%drawn .and. self%draws%are_exponents()) .and. &
                    any(values < 0 .and. self%drawn .and. self%draws%are_sizes())
   end function is_mirrored

   !> Sorting long data would take longer than their fit, so they are taken as they come, beside
   !> the subset in the order of x.
   real(dp) function structure_left(self) result(score)
      class(search_state), intent(inout) :: self
      real(dp), allocatable :: z(:)
      integer(i8) :: n

      score = 0
      if (.not. allocated(self%found%best%residuals)) return
      if (.not. has_larger_subset(self, self%size_of_subset)) then
         self%rows = rows_by_x(self)
         score = structure_in(residuals_of(self))
         return
      end if
      score = structure_in(self%found%best%residuals)
      if (score > 1 .or. self%counts /= no_counts) return
      call standardise(self%parts, z, n)
      score = structure_in(z(:n))
   end function structure_left

   !> Whether the data are long enough to be searched on the subset of this level.
   pure logical function has_larger_subset(self, level)
      class(search_state), intent(in) :: self
      integer, intent(in) :: level

      has_larger_subset = associated(self%source) .and. level <= size(subset_rows)
      if (has_larger_subset) has_larger_subset = .not. self%source%mixes_rows
      if (has_larger_subset) has_larger_subset = size(self%whole%y, kind=i8) > 2*subset_rows(level)
   end function has_larger_subset

end module srrfit_doubts
