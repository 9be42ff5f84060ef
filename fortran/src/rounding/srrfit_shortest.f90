!> Shortest rounding, as a task. SRR gives a result to beat; a search on the factor proposes shorter
!> ones; each is checked on the model. Where curvature defeats them, one parameter is held, the rest
!> are refitted, and the search is repeated on the new factor.
module srrfit_shortest
   use srrfit_base, only: dp
   use srrfit_budget, only: margin
   use srrfit_beam, only: candidate
   use srrfit_decimal, only: significant_digits, max_digits
   use srrfit_factor, only: triangular_factor
   use srrfit_minimiser, only: no_parameters
   use srrfit_rounding, only: rounding_task
   use srrfit_shortlist, only: dense_search, grouped_search
   use srrfit_solution, only: solution, is_solved
   use srrfit_status, only: running, converged
   implicit none
   private
   public :: shortest_task

   integer, parameter :: sequential = 1, checking_sequential = 2, checking = 3, refitting = 4, &
                         finishing = 5, searching = 6

   !> Partial solutions that one search may extend, over all its levels and orders.
   real(dp), parameter :: full_effort = 9e5_dp
   integer, parameter :: shortlist_length = 15  !< three for each of five numbers of digits
   !> Standard errors: the factor must be the minimum's.
   real(dp), parameter :: search_refit = 1e-4_dp

   type, extends(rounding_task) :: shortest_task
      type(candidate), private :: best, shortlist(shortlist_length)
      real(dp), private :: allowed = 0, allowed_on_factor = 0, effort = full_effort
      integer, private :: stage = sequential, next = 0
      type(dense_search), private :: dense
      type(grouped_search), private :: grouped
   contains
      procedure :: start_rounding, answer, works_alone, answer_alone
   end type shortest_task

contains

   !> Begin with SRR of this fit.
   subroutine start_rounding(self, fit, linear_factor)
      class(shortest_task), intent(inout) :: self
      type(solution), intent(in) :: fit
      type(triangular_factor), intent(in) :: linear_factor

      self%stage = sequential
      call self%rounding_task%start_rounding(fit, linear_factor)
      if (self%done .and. self%status == converged) then
         call evaluate(self, checking_sequential, (self%point))
      end if
   end subroutine start_rounding

   subroutine begin_sequential(self)
      type(shortest_task), intent(inout) :: self

      self%stage = sequential
      call self%round_by_the_rule()
      if (self%done) call evaluate(self, checking_sequential, (self%point))
   end subroutine begin_sequential

   subroutine evaluate(self, stage, values)
      type(shortest_task), intent(inout) :: self
      integer, intent(in) :: stage
      real(dp), intent(in) :: values(:)

      self%done = .false.
      self%stage = stage
      call self%minimise(values, no_parameters)
   end subroutine evaluate

   !> The search on the factor needs no sweep, whoever evaluates the model.
   pure logical function works_alone(self)
      class(shortest_task), intent(in) :: self
      works_alone = self%stage == searching .or. self%rounding_task%works_alone()
   end function works_alone

   !> Do a short piece of the search, so that the caller can notice an interrupt; or else a sweep.
   recursive subroutine answer_alone(self)
      class(shortest_task), intent(inout) :: self

      if (self%stage /= searching) then
         call self%sweep_alone()
      else if (self%rounder%factor%is_grouped()) then
         call self%grouped%advance(self%rounder)
         if (.not. self%grouped%finished) return
         self%shortlist%digits = huge(1)
         self%shortlist(1) = self%grouped%best
         call take_shortlist(self)
      else
         call self%dense%advance(self%rounder, self%shortlist)
         if (self%dense%finished) call take_shortlist(self)
      end if
   end subroutine answer_alone

   !> Take the sweep that was asked for.
   subroutine answer(self)
      class(shortest_task), intent(inout) :: self

      if (self%stage == sequential) then
         call self%rounding_task%answer()
         if (self%done) call take_sequential(self, self%misfit)
         return
      end if
      call self%advance_solver()
      if (self%solver%status == running) return
      select case (self%stage)
      case (checking_sequential)
         call take_sequential(self, self%solver%misfit)
      case (checking)
         call take_check(self)
      case (refitting)
         if (self%solver%status == converged) then
            call self%take_refit()
            call search(self)
         else
            call evaluate(self, finishing, self%best%values)
         end if
      case default
         ! A linear fit's chi2 is reported from its factor, as for the other roundings.
         self%misfit = merge(self%best%misfit, self%solver%misfit, self%linear)
         self%loss = self%solver%loss
         call self%publish()
      end select
   end subroutine answer

   !> Set the budget. If SRR is over it, round a digit further on; in the end, do not round at all.
   subroutine take_sequential(self, misfit_on_model)
      type(shortest_task), intent(inout) :: self
      real(dp), value :: misfit_on_model

      self%allowed = misfit_on_model
      self%allowed_on_factor = self%misfit
      self%best%values = self%point
      self%best%misfit = self%misfit
      if (self%tolerance >= 0) then
         self%allowed = self%fit%factor%total()*(1 + self%tolerance*margin)
         self%allowed_on_factor = self%allowed
         if (max(misfit_on_model, self%misfit) > self%allowed .or. &
             .not. self%budget%covers(0.0_dp, self%loss, 1.0_dp)) then
            if (self%rounder%rule%digit < max_digits) then
               self%rounder%rule%digit = self%rounder%rule%digit + 1
               call begin_sequential(self)
               return
            end if
            self%best%values = self%fit%values
            self%best%misfit = self%fit%factor%total()
         end if
      end if
      self%status = converged
      self%best%digits = sum(significant_digits(self%best%values), is_solved(self%fit%roles))
      self%settings%refit_tolerance = search_refit
      call self%adopt_fit()
      call search(self)
   end subroutine take_sequential

   !> Begin to fill the shortlist from the rounder's factor.
   subroutine search(self)
      type(shortest_task), intent(inout) :: self

      self%stage = searching
      self%done = .false.
      if (self%rounder%factor%is_grouped()) then
         call self%grouped%begin(self%rounder, self%best%values, self%allowed_on_factor, &
            self%effort)
      else
         call self%dense%begin(self%rounder, self%allowed_on_factor, self%effort, self%shortlist)
      end if
   end subroutine search

   !> Count the digits of the held parameters in, and check the first entry.
   subroutine take_shortlist(self)
      type(shortest_task), intent(inout) :: self
      integer :: held_digits

      associate (free => self%rounder%free, origin => self%rounder%origin)
         held_digits = sum(significant_digits(origin), is_solved(self%fit%roles)) &
                       - sum(significant_digits(origin(free)))
      end associate
      where (self%shortlist%digits < huge(1)) self%shortlist%digits = self%shortlist%digits + &
         held_digits
      self%effort = min(self%effort, full_effort/max(4, size(self%rounder%free)))
      self%next = 0
      call check_next(self)
   end subroutine take_shortlist

   subroutine check_next(self)
      type(shortest_task), intent(inout) :: self
      real(dp) :: values(size(self%point))

      self%next = self%next + 1
      if (self%next <= size(self%shortlist)) then
         associate (proposal => self%shortlist(self%next))
            if (proposal%digits < self%best%digits .or. &
                proposal%digits == self%best%digits .and. proposal%misfit < self%best%misfit) then
               values = self%rounder%origin
               values(self%rounder%free) = proposal%values
               call evaluate(self, checking, values)
               return
            end if
         end associate
      end if
      call hold_one_or_finish(self)
   end subroutine check_next

   subroutine take_check(self)
      type(shortest_task), intent(inout) :: self

      associate (proposal => self%shortlist(self%next), misfit => self%solver%misfit)
         if (self%solver%status == converged .and. misfit <= self%allowed .and. &
             self%budget%covers(0.0_dp, self%solver%loss, 1.0_dp)) then
            if (proposal%digits < self%best%digits .or. misfit < self%best%misfit .or. &
                self%linear) then
               self%best = candidate(proposal%digits, &
                                     merge(proposal%misfit, misfit, self%linear), self%point)
            end if
            call hold_one_or_finish(self)
         else
            call check_next(self)
         end if
      end associate
   end subroutine take_check

   subroutine hold_one_or_finish(self)
      type(shortest_task), intent(inout) :: self

      associate (shortest => self%shortlist(1))
         if (shortest%digits >= self%best%digits .or. self%linear .or. &
             size(self%rounder%free) < 2 .or. self%rounder%factor%is_grouped()) then
            call evaluate(self, finishing, self%best%values)
         else
            self%stage = refitting
            call self%rounder%hold([shortest%first], [shortest%values(shortest%first)])
            call self%refit()
         end if
      end associate
   end subroutine hold_one_or_finish

end module srrfit_shortest
