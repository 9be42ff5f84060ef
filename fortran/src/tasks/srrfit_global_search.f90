!> The search for the starts of a fit with several parts, or with families. A few cells are searched
!> freely, and each proposes values for the shared parameters. The proposal that fits some of the
!> cells best is kept. With those values held, every cell then finds its own. After the whole fit,
!> the cells that fit poorly are searched again.
module srrfit_global_search
   use srrfit_base, only: dp, i8, infinity, indices_of, norm, select_smallest
   use srrfit_cell_fits, only: cell_task, locally, afresh, by_challenge
   use srrfit_cells, only: find_cells, spaced
   use srrfit_finds, only: findings
   use srrfit_linearity, only: linear_among
   use srrfit_part, only: keeps_residuals
   use srrfit_search, only: no_search
   use srrfit_status, only: remark, warning, doubt_of, is_of_the_search, converged, bad_start
   use srrfit_structure, only: structure_in, is_far_above
   implicit none
   private
   public :: global_task

   integer, parameter :: passing = 0, pooling = 1, piloting = 2, settling = 3, judging = 4, &
                         solving = 5, fitting = 6, mending = 7, on_one_cell = 8

   integer, parameter :: most_pilots = 5  !< cells that propose values
   integer, parameter :: most_judges = 16  !< cells on which the proposals are compared
   integer, parameter :: most_mendings = 3
   real(dp), parameter :: poor = 1.5_dp  !< times the usual scatter: a cell to be searched again
   real(dp), parameter :: exact = 1e-7_dp  !< of the data: residuals whose structure means nothing

   !> Set as a search_task.
   type, extends(cell_task) :: global_task
      integer, private :: plan = passing
      logical, allocatable, private :: wanted(:), is_local(:), known(:), ambiguous(:)
      integer, allocatable, private :: judges(:), models(:), pilots(:), waiting(:)
      integer, private :: proposals = 0, next = 0, leader = 0, mendings = 0
      logical, private :: has_searched = .false., has_mended = .false., has_chosen = .false.
      real(dp), private :: usual = 0  !< the scatter of a cell that fits well
      real(dp), allocatable, private :: rivals(:)  !< a pilot's other minimum, as the next proposal
      type(findings), private :: proposed
      type(remark), allocatable, private :: doubts(:), twins(:)
      logical, allocatable, private :: may_be_negative(:)  !< by slots: a search has left it so
   contains
      procedure :: start, answer, job_done
   end type global_task

contains

   !> Begin the fit, with a search if one is due.
   subroutine start(self, values)
      class(global_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      real(dp) :: settled(size(values))
      type(remark) :: fault

      self%plan = passing
      call self%complete_request(size(values))
      if (self%done) return
      if (size(self%parts) > 1 .or. self%by_slots()) then
         settled = values
         call self%constraints%settle(settled, self%guessed, fault)
         if (.not. allocated(fault%text)) then
            if (is_due(self, settled)) call begin_search(self)
         end if
         if (self%plan == passing) call self%long_task%start(values)
      else
         call self%search_task%start(values)
      end if
   end subroutine start

   logical function is_due(self, values)
      type(global_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      logical :: ranged(size(values)), more(size(values))
      integer :: k

      ranged = self%low < self%high
      self%wanted = .not. self%constraints%fixed .and. (self%guessed .or. ranged .or. &
         self%effort > 0)
      is_due = self%effort /= no_search .and. .not. self%linear .and. keeps_residuals(self%parts) &
               .and. any(self%wanted .and. self%constraints%free())
      if (is_due) is_due = self%effort > 0 .or. any(ranged) .or. &
                           any([(self%parts(k)%has_formula(), k=1, size(self%parts))])
      if (.not. is_due) return
      self%is_linear = linear_among(self%parts, self%wanted)
      more = linear_among(self%parts, .not. self%constraints%fixed)
      if (all(more .or. .not. self%is_linear)) self%is_linear = more
      do k = 1, size(self%constraints%tied)
         associate (tie => self%constraints%ties(k)%formula)
            if (tie%is_linear_in(self%is_linear)) cycle
            self%is_linear = self%is_linear .and. .not. tie%parameters_used()
         end associate
      end do
      is_due = any(self%wanted .and. self%constraints%free() .and. .not. self%is_linear)
      if (.not. is_due) return
      call find_cells(self%parts, size(values), self%cells)
      is_due = size(self%cells) > 0
      if (is_due) call self%keep_brief(values)
   end function is_due

   subroutine begin_search(self)
      type(global_task), intent(inout) :: self
      integer :: uses(size(self%wanted)), lengths(size(self%cells)), k
      real(dp), allocatable :: sorted(:)

      uses = 0
      do k = 1, size(self%cells)
         associate (own => self%cells(k)%parameters())
            uses(own) = uses(own) + 1
         end associate
         lengths(k) = size(self%cells(k)%rows)
      end do
      self%is_local = uses == 1
      self%ambiguous = spread(.false., 1, size(self%cells))
      self%doubts = [remark ::]
      self%twins = [remark ::]
      self%may_be_negative = spread(.false., 1, &
                                    maxval([(size(self%cells(k)%members), k=1, size(self%cells))]))
      self%mendings = 0
      self%proposals = 0
      self%has_chosen = .false.
      self%values = self%whole_fit%start
      self%held = .not. self%wanted
      if (size(self%cells) == 1) then
         self%plan = on_one_cell
         self%held = self%constraints%fixed
         if (.not. self%by_slots()) self%cells(1)%members = [(k, k=1, size(uses))]
         call self%fit_cell([1], afresh)
         return
      end if
      sorted = lengths
      call select_smallest(sorted, size(sorted, kind=i8)/2 + 1)
      self%judges = indices_of(2*lengths >= sorted(size(sorted)/2 + 1) .or. &
                               size(lengths) <= most_judges)
      self%judges = self%judges(spaced(size(self%judges), most_judges))
      self%pilots = self%judges(spaced(size(self%judges), most_pilots*max(1, self%effort)))
      self%models = pack(self%judges, [(is_pooled(self, k), k=1, size(self%judges))])
      self%known = spread(.false., 1, size(uses))
      do k = 1, size(self%judges)
         self%known(self%cells(self%judges(k))%parameters()) = .true.
      end do
      self%proposed = findings(dof=max(1, sum(lengths(self%judges)) - &
                                       count(self%known .and. self%constraints%free())), &
                               size_of_y=size_of_data(self), variation=variation_of_judges(self), &
                               known_scatter=merge(1, 0, self%errors%absolute_sigma))
      call judge(self)
   end subroutine begin_search

   !> Whether this judge is the first with its model, and other cells have that too.
   pure logical function is_pooled(self, k)
      type(global_task), intent(in) :: self
      integer, intent(in) :: k

      associate (model => self%cells(self%judges(k))%model)
         is_pooled = count(self%cells(self%judges)%model == model) > 1 .and. &
                     .not. any(self%cells(self%judges(:k - 1))%model == model)
      end associate
   end function is_pooled

   !> Take the sweep that was asked for.
   recursive subroutine answer(self)
      class(global_task), intent(inout) :: self

      if (self%is_at_work()) then
         call self%continue_job()
      else if (self%plan == passing) then
         call self%search_task%answer()
      else
         call self%fit_task%answer()
         if (self%done) call take_whole_fit(self)
      end if
   end subroutine answer

   !> Take the outcome of a job, and begin the next.
   recursive subroutine job_done(self)
      class(global_task), intent(inout) :: self

      select case (self%plan)
      case (on_one_cell)
         self%doubts = pack(self%outcome%remarks, is_of_the_search(self%outcome%remarks))
         call name_members(self%doubts, self%cells(1)%members, size(self%values))
         call fit_whole(self)
      case (pooling)
         call spread_pooled(self)
         call judge(self)
      case (piloting)
         call take_pilot(self)
      case (settling)
         call take_settled(self)
      case (judging)
         call take_judgement(self)
      case (solving)
         call fit_whole(self)
      case default
         self%has_mended = self%has_mended .or. .not. self%outcome%kept_its_start
         self%ambiguous(self%waiting(self%next)) = any(self%outcome%remarks%code == "rival_minimum")
         call note_twin(self, self%waiting(self%next))
         call mend_next(self)
      end select
   end subroutine job_done

   !> Make remarks about the slots of a cell be about its members, of m parameters.
   subroutine name_members(remarks, members, m)
      type(remark), intent(inout) :: remarks(:)
      integer, intent(in) :: members(:), m
      logical :: concerned(m)
      integer :: k

      do k = 1, size(remarks)
         if (size(remarks(k)%concerned) /= size(members)) cycle
         concerned = .false.
         concerned(pack(members, remarks(k)%concerned .and. members > 0)) = .true.
         remarks(k)%concerned = concerned
      end do
   end subroutine name_members

   !> Keep the first word of a twin that the search of a cell has met.
   subroutine note_twin(self, k)
      type(global_task), intent(inout) :: self
      integer, intent(in) :: k

      if (size(self%twins) > 0) return
      self%twins = pack(self%outcome%remarks, self%outcome%remarks%code == "twin_minimum")
      call name_members(self%twins, self%cells(k)%members, size(self%values))
   end subroutine note_twin

   subroutine judge(self)
      type(global_task), intent(inout) :: self

      self%plan = judging
      call self%fit_jointly(self%judges, self%wanted .and. self%is_linear, only_solves=.false.)
   end subroutine judge

   recursive subroutine take_judgement(self)
      type(global_task), intent(inout) :: self
      logical :: improved

      if (allocated(self%joint%residuals)) then
         self%joint%votes = 1
         self%joint%blemish = count(self%values < 0 .and. self%wanted)
         call self%proposed%enter(self%joint, improved)
      end if
      call propose(self)
   end subroutine take_judgement

   !> The first proposal was the start as it stands. Then come the rows of each model pooled, as if
   !> they had the same members; and then the pilots.
   recursive subroutine propose(self)
      type(global_task), intent(inout) :: self
      integer :: k

      self%held = .not. self%wanted
      if (allocated(self%rivals)) then
         call move_alloc(self%rivals, self%values)
         call settle_judges(self)
         return
      end if
      self%values = self%whole_fit%start
      self%proposals = self%proposals + 1
      k = self%proposals - size(self%models)
      if (k <= 0) then
         self%plan = pooling
         associate (first => self%models(self%proposals))
            self%waiting = [first, pack(self%judges, self%judges /= first .and. &
                                      self%cells(self%judges)%model == self%cells(first)%model)]
         end associate
         call self%fit_cell(self%waiting, afresh)
      else if (k <= size(self%pilots)) then
         self%plan = piloting
         self%held = self%whole_fit%constraints%fixed .or. .not. (self%wanted .or. self%is_local)
         call self%fit_cell([self%pilots(k)], afresh)
      else
         call settle_the_rest(self)
      end if
   end subroutine propose

   subroutine spread_pooled(self)
      type(global_task), intent(inout) :: self
      integer :: k

      self%known = .not. self%wanted
      do k = 2, size(self%waiting)
         call copy_members(self, self%waiting(1), self%waiting(k))
      end do
   end subroutine spread_pooled

   !> Give a cell's unknown members the values of those in the same slots of another cell.
   subroutine copy_members(self, from, to)
      type(global_task), intent(inout) :: self
      integer, intent(in) :: from, to
      integer :: slot

      associate (given => self%cells(from)%members, taking => self%cells(to)%members)
         do slot = 1, size(taking)
            if (min(taking(slot), given(slot)) == 0) cycle
            if (.not. self%known(taking(slot))) self%values(taking(slot)) = self%values(given(slot))
         end do
      end associate
   end subroutine copy_members

   !> A pilot's second minimum may be the one that suits the other cells too.
   recursive subroutine take_pilot(self)
      type(global_task), intent(inout) :: self
      integer :: slot

      if (self%outcome%scatter == infinity) then
         call propose(self)
         return
      end if
      self%usual = self%outcome%scatter
      if (any(self%outcome%remarks%code == "rival_minimum") .and. size(self%outcome%rival) > 0) then
         self%rivals = self%values
         associate (members => self%cells(self%pilots(self%proposals - size(self%models)))%members)
            do slot = 1, size(members)
               if (members(slot) > 0) self%rivals(members(slot)) = self%outcome%rival(slot)
            end do
         end associate
      end if
      call settle_judges(self)
   end subroutine take_pilot

   recursive subroutine settle_judges(self)
      type(global_task), intent(inout) :: self

      self%leader = self%pilots(self%proposals - size(self%models))
      self%known = .not. self%wanted
      self%known(self%cells(self%leader)%parameters()) = .true.
      self%waiting = self%judges
      self%next = 0
      call settle_next(self)
   end subroutine settle_judges

   recursive subroutine settle_the_rest(self)
      type(global_task), intent(inout) :: self
      integer :: k

      self%has_chosen = .true.
      self%ambiguous = .false.
      self%known = .not. self%wanted
      self%leader = 0
      if (allocated(self%proposed%best%values)) then
         self%values = self%proposed%best%values
         self%usual = self%proposed%best%loss/sqrt(self%proposed%dof)
         self%leader = self%judges(1)
         do k = 1, size(self%judges)
            self%known(self%cells(self%judges(k))%parameters()) = .true.
         end do
      end if
      self%waiting = [(k, k=1, size(self%cells))]
      self%next = 0
      call settle_next(self)
   end subroutine settle_the_rest

   !> Give values to the members that are not known, a cell at a time. Those of the last cell that
   !> fitted well are tried first, which spares most searches and keeps a family on one branch.
   recursive subroutine settle_next(self)
      type(global_task), intent(inout) :: self

      do while (self%next < size(self%waiting))
         self%next = self%next + 1
         associate (k => self%waiting(self%next))
            associate (own => self%cells(k)%parameters())
               if (all(self%known(own) .or. self%is_linear(own))) cycle
               self%held(own) = self%known(own)
            end associate
            self%plan = settling
            self%has_searched = self%leader == 0
            if (.not. self%has_searched) then
               self%has_searched = self%cells(self%leader)%model /= self%cells(k)%model
            end if
            if (.not. self%has_searched) call copy_members(self, self%leader, k)
            call self%fit_cell([k], merge(afresh, locally, self%has_searched))
         end associate
         return
      end do
      if (.not. self%has_chosen) then
         call judge(self)
      else
         self%plan = solving
         call self%fit_jointly(self%waiting, self%wanted .and. self%is_linear, only_solves=.true.)
      end if
   end subroutine settle_next

   recursive subroutine take_settled(self)
      type(global_task), intent(inout) :: self
      logical :: fits_well
      logical, allocatable :: is_negative(:)

      associate (k => self%waiting(self%next))
         fits_well = self%outcome%is_plain .and. self%outcome%scatter < self%usual*margin(self, k)
         associate (members => max(1, self%cells(k)%members))
            is_negative = self%values(members) < 0 .and. .not. (self%held(members) .or. &
                          self%is_linear(members)) .and. self%cells(k)%members > 0
            associate (allowed => self%may_be_negative(:size(members)))
               if (self%has_searched) allowed = allowed .or. is_negative
               fits_well = fits_well .and. all(allowed .or. .not. is_negative)
            end associate
         end associate
         if (.not. (fits_well .or. self%has_searched)) then
            self%has_searched = .true.
            call self%fit_cell([k], merge(afresh, by_challenge, self%outcome%scatter == infinity))
            return
         end if
         if (fits_well .or. self%leader == 0) self%leader = k
         self%ambiguous(k) = any(self%outcome%remarks%code == "rival_minimum")
         self%known(self%cells(k)%parameters()) = .true.
      end associate
      call settle_next(self)
   end subroutine take_settled

   !> How far a good cell's scatter may exceed the usual one: two standard errors.
   pure real(dp) function margin(self, k)
      type(global_task), intent(in) :: self
      integer, intent(in) :: k
      margin = 1 + sqrt(2.0_dp/size(self%cells(k)%rows))
   end function margin

   recursive subroutine fit_whole(self)
      type(global_task), intent(inout) :: self

      call self%restore_brief()
      self%plan = fitting
      self%forgiving = .false.
      self%guessed = .false.
      call self%fit_task%start(self%constraints%clip(self%values))
   end subroutine fit_whole

   recursive subroutine take_whole_fit(self)
      type(global_task), intent(inout) :: self
      real(dp), allocatable :: scatters(:), sorted(:)
      integer :: k

      if (self%status >= bad_start) return
      self%held = .not. (self%wanted .and. self%is_local .and. self%constraints%free())
      if (size(self%cells) == 1 .or. self%mendings == most_mendings .or. &
          all(self%held .or. self%is_linear)) then
         call conclude(self)
         return
      end if
      allocate (scatters(size(self%cells)))
      do k = 1, size(self%cells)
         scatters(k) = norm(self%residuals_in([k]))/sqrt(real(max(1, size(self%cells(k)%rows) - &
                            count(.not. self%held(self%cells(k)%parameters()))), dp))
      end do
      sorted = scatters
      call select_smallest(sorted, size(sorted, kind=i8)/2 + 1)
      self%waiting = indices_of([(size(scatters) <= most_judges .or. .not. scatters(k) < &
                                sorted(size(sorted)/2 + 1)*min(poor, margin(self, k)), &
                                k=1, size(scatters))])
      self%values = self%result%values
      self%mendings = self%mendings + 1
      self%has_mended = .false.
      self%next = 0
      call mend_next(self)
   end subroutine take_whole_fit

   !> The whole is fitted again in any case, since the jobs have overwritten its results.
   recursive subroutine mend_next(self)
      type(global_task), intent(inout) :: self

      do while (self%next < size(self%waiting))
         self%next = self%next + 1
         associate (own => self%cells(self%waiting(self%next))%parameters())
            if (all(self%held(own) .or. self%is_linear(own))) cycle
         end associate
         self%plan = mending
         call self%fit_cell([self%waiting(self%next)], by_challenge)
         return
      end do
      if (.not. self%has_mended) self%mendings = most_mendings
      call fit_whole(self)
   end subroutine mend_next

   real(dp) function size_of_data(self)
      type(global_task), intent(in) :: self
      integer :: k

      associate (parts => self%whole_fit%parts)
         size_of_data = norm([(norm(parts(k)%noise%standardised(parts(k)%y)), k=1, size(parts))])
      end associate
   end function size_of_data

   !> The loss of a constant for each of the judges.
   real(dp) function variation_of_judges(self) result(total)
      type(global_task), intent(in) :: self
      real(dp), allocatable :: y(:), weights(:)
      integer :: k, i

      total = 0
      do k = 1, size(self%judges)
         associate (one => self%cells(self%judges(k)), parts => self%whole_fit%parts)
            y = [(parts(one%places(i))%y(one%rows(i)), i=1, size(one%rows))]
            weights = [(1/parts(one%places(i))%noise%sigma_of(one%rows(i)), i=1, size(one%rows))]
         end associate
         total = hypot(total, norm(weights*(y - sum(y*(weights/norm(weights))**2))))
      end do
   end function variation_of_judges

   !> Say what is doubtful about the result.
   subroutine conclude(self)
      type(global_task), intent(inout) :: self
      real(dp), allocatable :: z(:)
      type(remark) :: doubt
      logical :: is_structured, is_poor
      integer :: k

      self%plan = passing
      self%result%searched = .true.
      if (self%status /= converged) return
      if (size(self%cells) > 1) then
         z = self%residuals_in([(k, k=1, size(self%cells))])
         is_structured = structure_in(z) > 1 .and. norm(z) > exact*size_of_data(self)
         is_poor = is_structured .or. self%weighted .and. &
                   is_far_above(self%result%chi2, real(self%result%dof, dp))
         self%result%is_model_at_fault = is_poor .and. self%proposed%is_agreed()
         self%doubts = self%twins
         if (is_poor .and. .not. self%proposed%is_agreed()) then
            doubt = doubt_of(is_structured)
            self%doubts = [doubt]
         else if (any(self%ambiguous) .or. self%proposed%is_ambiguous() .and. &
                  size(self%judges) == size(self%cells)) then
            doubt = warning("rival_minimum")
            self%doubts = [doubt]
         end if
      end if
      do k = 1, size(self%doubts)
         call self%add_remark(self%doubts(k))
      end do
   end subroutine conclude

end module srrfit_global_search
