!> A fit under any noise. Starts are found without correlations and without errors in x, and the fit
!> with those goes on from there. If sigma follows the fit, or the noise has parameters, that is
!> repeated until the two agree.
module srrfit_whole_fit
   use srrfit_base, only: dp, i8, nan, indices_of, integer_text
   use srrfit_decimal, only: short_text
   use srrfit_global_search, only: global_task
   use srrfit_minimiser, only: no_parameters
   use srrfit_noise_fit, only: noise_fit
   use srrfit_part, only: part, standardise
   use srrfit_robust, only: weighting
   use srrfit_search, only: no_search
   use srrfit_settings, only: solver_settings, from_chunks
   use srrfit_solution, only: is_solved
   use srrfit_status, only: remark, remark_on, warning, is_of_the_search, converged, unsettled, &
      bad_start, &
      refused
   use srrfit_structure, only: structure_in, is_far_above
   implicit none
   private
   public :: whole_task

   integer, parameter :: finished = 0, roughly = 1, fitting = 2, weighing = 3, restricting = 4

   !> The values agree with those that sigma follows if they differ by less than this many standard
   !> errors, or by the next if the differences no longer fall.
   real(dp), parameter :: steady = 1e-7_dp, nearly_steady = 1e-4_dp
   real(dp), parameter :: rounding = 1e-11_dp  !< of a value: what a fit may leave open
   integer, parameter :: most_renewals = 200  !< five or so are usual

   !> Set as a search_task, and any of these.
   type, extends(global_task) :: whole_task
      logical :: follows_fit = .false.  !< for data in chunks: whether the sigma of any does
      integer :: first_row = 1  !< from which the caller counts, for messages
      real(dp), allocatable :: weighed_at(:)  !< the values that sigma follows, once there are any
      !> If the noise has parameters: a number for each, which the members of a family share.
      integer, allocatable :: noise_families(:)
      type(noise_fit), allocatable :: noise

      integer, private :: round = finished, renewals = 0
      type(part), allocatable, private :: true_parts(:)
      type(solver_settings), private :: true_settings
      type(weighting), private :: true_weights
      integer, private :: true_counts = 0
      logical, private :: was_searched = .false., was_weighted = .false.
      real(dp), allocatable, private :: true_start(:), last_change(:)
      real(dp), private :: share = 1  !< of the change that the next renewal takes
      type(remark), allocatable, private :: carried(:)  !< from the first fit to the last
   contains
      procedure :: start, answer, answer_alone
   end type whole_task

contains

   !> Begin the fit.
   subroutine start(self, values)
      class(whole_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      logical :: may_search, is_rough
      integer :: k

      call self%complete_request(size(values))
      if (self%done) return
      may_search = self%effort /= no_search .and. .not. self%linear .and. &
                   (self%effort > 0 .or. any(self%guessed .or. self%low < self%high))
      is_rough = .false.
      self%was_weighted = self%weighted
      if (allocated(self%noise_families)) then
         if (.not. allocated(self%noise)) allocate (self%noise)
         call self%noise%begin(self%parts, self%noise_families, self%errors%absolute_sigma)
         self%follows_fit = .true.
         self%errors%has_fitted_sigma = self%noise%has_scale
         if (may_search) self%weighted = .false.  ! since sigma is as yet no measure of a fit
      end if
      do k = 1, size(self%parts)
         associate (noise => self%parts(k)%noise)
            if (associated(noise%rule)) call noise%rule%begin(self%parts(k)%y, noise%sigma)
            self%follows_fit = self%follows_fit .or. associated(noise%rule)
            is_rough = is_rough .or. associated(noise%sigma_x) .or. &
                       associated(noise%correlation) .and. may_search
         end associate
      end do
      self%round = merge(roughly, merge(fitting, finished, self%follows_fit), is_rough)
      if (self%round /= finished) then
         self%true_parts = self%parts
         self%true_settings = self%settings
         self%true_weights = self%robust
         self%true_counts = self%counts
         self%true_start = values
         self%renewals = 0
      end if
      do k = 1, merge(size(self%parts), 0, is_rough)
         self%parts(k)%noise = self%parts(k)%noise%roughly()
      end do
      call self%global_task%start(values)
      if (self%done) call take_fit(self)
   end subroutine start

   !> Do a piece of the work that needs no help from the caller.
   recursive subroutine answer_alone(self)
      class(whole_task), intent(inout) :: self

      if (self%round >= weighing) then
         call self%sweep_alone()
      else
         call self%do_a_piece()
         if (self%done) call take_fit(self)
      end if
   end subroutine answer_alone

   !> Take the sweep that was asked for.
   recursive subroutine answer(self)
      class(whole_task), intent(inout) :: self
      integer :: k

      if (self%round < weighing) then
         call self%global_task%answer()
         if (self%done) call take_fit(self)
         return
      end if
      do k = 1, merge(size(self%parts), 0, self%round == weighing)
         associate (data => self%parts(k))
            if (.not. associated(data%noise%rule)) cycle
            call data%noise%rule%take_fitted(data%fitted_values())
            call data%noise%rule%write_sigma(data%noise%sigma)
         end associate
      end do
      if (allocated(self%noise)) then
         associate (solved => indices_of(is_solved(self%result%roles)))
            if (self%round == weighing) then
               call self%noise%renew(self%parts, self%result%n_data, size(solved))
            else
               call self%complete_sweep()
               call self%noise%take_sweep(self%parts, self%pass%factor)
            end if
            if (self%noise%needs_sweep) then
               self%round = restricting
               self%weighings = self%weighings + 1
               call self%look(self%weighed_at, solved)
               return
            end if
         end associate
      end if
      call fit_again(self, (self%result%values))
   end subroutine answer

   recursive subroutine take_fit(self)
      type(whole_task), intent(inout) :: self
      integer :: k

      if (self%round == finished) return
      if (self%status >= bad_start) then
         self%round = finished
         return
      end if
      if (.not. allocated(self%carried)) call carry_remarks(self)
      if (self%round == roughly) then
         if (self%status == converged .or. self%was_searched .or. any(self%guessed)) then
            self%true_start = self%result%values
         end if
         self%linear = self%linear .and. .not. &
                       any([(associated(self%true_parts(k)%noise%sigma_x), k=1, size(self%parts))])
         call fit_again(self, self%true_start)
      else if (.not. self%follows_fit) then
         call conclude(self)
      else if (is_steady(self)) then
         call conclude(self)
      else if (self%renewals > most_renewals) then
         self%round = finished
         if (allocated(self%remarks)) deallocate (self%remarks)
         call self%give_up(unsettled, &
            remark_on("the fit did not converge: sigma never settles; "// &
                                                "give its formula a higher floor"))
      else if (self%settings%supply == from_chunks) then
         call fit_again(self, (self%result%values))  ! each chunk finds its own sigma
      else
         call restore(self)
         self%round = weighing
         call self%look(self%weighed_at, no_parameters)
      end if
   end subroutine take_fit

   !> What the search and the check of the derivatives have found holds for the later fits too.
   subroutine carry_remarks(self)
      type(whole_task), intent(inout) :: self

      self%was_searched = self%result%searched
      self%carried = [remark ::]
      if (.not. allocated(self%remarks) .or. self%status /= converged) return
      self%carried = pack(self%remarks, is_of_the_search(self%remarks) .or. &
                          self%remarks%code == "wrong_derivatives")
   end subroutine carry_remarks

   !> If not, move the values that sigma follows: all the way, or less far while they swing.
   logical function is_steady(self)
      type(whole_task), intent(inout) :: self
      real(dp) :: change(size(self%point))

      self%renewals = self%renewals + 1
      is_steady = .false.
      associate (values => self%result%values, errors => self%result%stderr)
         if (.not. allocated(self%weighed_at)) then
            self%weighed_at = values
            return
         end if
         change = 0
         where (abs(values - self%weighed_at) > rounding*abs(values) .and. errors > 0)
            change = (values - self%weighed_at)/errors
         end where
         is_steady = all(abs(change) < merge(nearly_steady/10, steady, allocated(self%noise)))
         if (allocated(self%last_change)) then
            is_steady = is_steady .or. all(abs(change) < nearly_steady) .and. &
                        norm2(change) >= norm2(self%last_change)
            self%share = min(1.0_dp, self%share/max(0.5_dp, 1 - &  ! the secant method
                             dot_product(change, self%last_change)/sum(self%last_change**2)))
         end if
         if (is_steady) return
         self%last_change = change
         self%weighed_at = self%weighed_at + self%share*(values - self%weighed_at)
      end associate
   end function is_steady

   subroutine restore(self)
      type(whole_task), intent(inout) :: self

      self%parts = self%true_parts
      self%settings = self%true_settings
      self%robust = self%true_weights
      self%counts = self%true_counts
      self%weighted = self%was_weighted .or. self%weighted
      self%done = .false.
      self%tentative = .false.
      self%weighings = self%weighings + 1
   end subroutine restore

   recursive subroutine fit_again(self, values)
      type(whole_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      call restore(self)
      self%round = fitting
      self%effort = no_search
      self%guessed = .false.
      self%forgiving = .false.
      self%checks_derivatives = .false.
      call self%linear_factor%clear()
      call self%global_task%start(values)
      if (self%done) call take_fit(self)
   end subroutine fit_again

   subroutine conclude(self)
      type(whole_task), intent(inout) :: self
      integer :: k

      self%round = finished
      self%result%searched = self%was_searched
      do k = 1, size(self%parts)
         if (associated(self%parts(k)%noise%rule)) call refuse_unsound_sigma(self, k)
      end do
      if (self%status /= converged) return
      if (allocated(self%noise)) then
         if (self%errors%has_fitted_sigma .and. .not. self%errors%absolute_sigma) then
            self%result%p_value = nan
         end if
         associate (fit => self%result)
            if (fit%dof > 0) then
               fit%coverage = self%errors%coverage(self%noise%effective_dof(fit%dof))
               where (fit%stderr > 0) fit%uncertainty = fit%coverage*fit%stderr
            end if
         end associate
         if (any(self%noise%are_lost())) call self%add_remark(warning("undetermined_noise"))
      end if
      do k = 1, size(self%carried)
         if (self%carried(k)%code == "search_in_doubt" .and. .not. keeps_structure(self)) cycle
         ! The search's sigma was a stand-in for the true noise.
         if (self%carried(k)%code == "far_above_sigma" .and. &
             .not. is_far_above(self%result%chi2, real(self%result%dof, dp))) cycle
         if (.not. self%has_remark(self%carried(k)%code)) call self%add_remark(self%carried(k))
      end do
   end subroutine conclude

   subroutine refuse_unsound_sigma(self, k)
      type(whole_task), intent(inout) :: self
      integer, intent(in) :: k
      character(len=:), allocatable :: place

      associate (rule => self%parts(k)%noise%rule)
         if (rule%unsound_row == 0 .or. self%status >= bad_start) return
         place = "row "//trim(integer_text(rule%unsound_row - 1 + self%first_row))
         if (size(self%parts) > 1) then
            place = place//" of set "//trim(integer_text(k - 1_i8 + self%first_row))
         end if
         if (allocated(self%remarks)) deallocate (self%remarks)
         call self%give_up(refused, remark_on("the formula for sigma gives "// &
                           short_text(rule%unsound_value, 6)//" for "//place//", at the fitted "// &
                           "value; add a floor, or write abs(fitted)"))
      end associate
   end subroutine refuse_unsound_sigma

   !> Correlated noise looks like structure to a search that does without the correlations.
   logical function keeps_structure(self)
      type(whole_task), intent(in) :: self
      real(dp), allocatable :: z(:)
      integer(i8) :: n
      integer :: k

      keeps_structure = .not. any([(associated(self%parts(k)%noise%correlation), &
                                    k=1, size(self%parts))])
      if (keeps_structure) return
      call standardise(self%parts, z, n)
      keeps_structure = structure_in(z(:n)) > 1
   end function keeps_structure

end module srrfit_whole_fit
