!> What every task is built on: minimising under constraints, by reverse communication. While it is
!> not done, sweep the parts at point with the derivatives in columns, into pass, and call answer.
module srrfit_minimiser
   use srrfit_base, only: dp, i8, norm
   use srrfit_constraints, only: constraints
   use srrfit_counts, only: no_counts
   use srrfit_factor, only: triangular_factor
   use srrfit_layout, only: fewest_to_group
   use srrfit_memory, only: has_room
   use srrfit_part, only: part, row_count, keeps_residuals, gather_residuals, take_sample, anchor_at
   use srrfit_robust, only: weighting, robust_none
   use srrfit_settings, only: solver_settings, from_source, from_factor
   use srrfit_solution, only: solution, error_model
   use srrfit_solver, only: solver
   use srrfit_status, only: remark, remark_on, running, out_of_memory, no_memory_text
   use srrfit_sweep, only: sweep, gather_misfit, gather_factor
   implicit none
   private
   public :: minimiser

   integer, parameter, public :: no_parameters(0) = 0

   type, abstract :: minimiser
      ! The problem, which the caller sets
      type(part), allocatable :: parts(:)
      !> Of every parameter of a linear model, with its steps measured from zero.
      type(triangular_factor) :: linear_factor
      type(constraints) :: constraints
      type(solver_settings) :: settings
      type(error_model) :: errors
      type(weighting) :: robust
      integer :: counts = no_counts  !< or exact_counts; a task may take other levels on its way
      logical :: weighted = .false.  !< sigma was given
      logical :: sparse = .false.  !< the rows are, so that dense triangles need no room
      logical :: finds_zeros = .false.  !< the caller's dense rows are listed if they are sparse
      !> Of data in chunks: standardised residuals from all over them, for a robust scale.
      real(dp), allocatable :: scattered(:)

      ! The request
      logical :: done = .false.
      real(dp), allocatable :: point(:)
      integer, allocatable :: columns(:)
      type(sweep) :: pass
      logical :: tentative = .false.  !< the task can do without every point that it now asks for
      integer :: weighings = 0  !< counts the changes of the noise, after which values are stale

      ! The result
      integer :: status = running, cycles = 0, sweeps = 0
      type(solution) :: result
      type(remark), allocatable :: remarks(:)  !< why it failed, or else warnings

      integer, allocatable :: free(:)
      type(solver) :: solver
      real(dp), allocatable, private :: latest(:), anchor(:)  !< residuals, for robust weights
      integer, private :: moves = 0
   contains
      procedure(take_sweep), deferred :: answer
      procedure :: sweep_alone, works_alone, is_tentative, has_rows, by_slots, has_remark
      procedure :: answer_alone => sweep_alone
      procedure :: minimise, look, chain_ties, complete_sweep, advance_solver, add_remark, &
         give_up, finds_room, look_for_zeros
   end type minimiser

   abstract interface
      !> Take the sweep that was asked for.
      subroutine take_sweep(self)
         import :: minimiser
         implicit none
         class(minimiser), intent(inout) :: self
      end subroutine take_sweep
   end interface

contains

   !> Whether the next sweep needs no help from the caller.
   pure logical function works_alone(self)
      class(minimiser), intent(in) :: self
      works_alone = self%settings%supply == from_source .or. self%settings%supply == from_factor
   end function works_alone

   !> Whether the data can be swept, and not just their factor.
   pure logical function has_rows(self)
      class(minimiser), intent(in) :: self
      has_rows = self%settings%supply /= from_factor
   end function has_rows

   !> Whether the models' derivatives are by their slots. That holds for all the parts, or for none.
   pure logical function by_slots(self)
      class(minimiser), intent(in) :: self

      by_slots = allocated(self%parts)
      if (by_slots) by_slots = size(self%parts) > 0
      if (by_slots) by_slots = associated(self%parts(1)%members)
   end function by_slots

   !> Whether a remark with this code has been made.
   pure logical function has_remark(self, code)
      class(minimiser), intent(in) :: self
      character(len=*), intent(in) :: code

      has_remark = allocated(self%remarks)
      if (has_remark) has_remark = any(self%remarks%code == code)
   end function has_remark

   !> Whether the point asked for is a mere try, at which the model need not be defined.
   pure logical function is_tentative(self)
      class(minimiser), intent(in) :: self
      is_tentative = self%tentative .or. self%solver%is_exploring()
   end function is_tentative

   !> Make the sweep that is asked for, and take it.
   recursive subroutine sweep_alone(self)
      class(minimiser), intent(inout) :: self

      if (self%has_rows()) then
         call self%pass%add_parts(self%parts, self%point, self%columns)
      else
         self%pass%factor = self%linear_factor
         call self%pass%factor%shift(self%point)
         self%pass%misfit = self%pass%factor%total()
         self%pass%loss = self%pass%misfit
         self%pass%model_norm = norm(self%linear_factor%times(self%point))
         self%pass%n_rows = self%linear_factor%n_rows
         if (self%pass%gathers == gather_factor) call self%pass%factor%keep(self%columns)
      end if
      call self%answer()
   end subroutine sweep_alone

   !> Tell the user one more thing.
   subroutine add_remark(self, new)
      class(minimiser), intent(inout) :: self
      type(remark), intent(in) :: new
      type(remark), allocatable :: longer(:)

      if (.not. allocated(self%remarks)) allocate (self%remarks(0))
      allocate (longer(size(self%remarks) + 1))
      longer(:size(self%remarks)) = self%remarks
      longer(size(longer)) = new
      call move_alloc(longer, self%remarks)
   end subroutine add_remark

   !> End with this status, for this reason.
   subroutine give_up(self, status, reason)
      class(minimiser), intent(inout) :: self
      integer, value :: status
      type(remark), intent(in) :: reason

      self%status = status
      self%done = .true.
      call self%add_remark(reason)
   end subroutine give_up

   !> Whether there is memory for this many triangles, and for what minimising keeps of each row.
   !> If not, the task gives up.
   logical function finds_room(self, triangles, minimises)
      class(minimiser), intent(inout) :: self
      integer, intent(in) :: triangles
      logical, intent(in) :: minimises
      integer, parameter :: for_robust_weights = 4, beside_a_jacobian = 12
      integer :: m, columns

      m = size(self%constraints%fixed)
      if (self%sparse) m = 0
      columns = 0
      if (self%by_slots() .and. self%settings%runs_user_code()) then
         columns = size(self%parts(1)%members%base)
      end if
      if (minimises .and. self%robust%scheme /= robust_none) columns = columns + for_robust_weights
      if (self%settings%by_differences()) columns = columns + m + beside_a_jacobian
      finds_room = has_room(m, triangles, row_count(self%parts), columns)
      if (.not. finds_room) call self%give_up(out_of_memory, remark_on(no_memory_text))
   end function finds_room

   !> For a caller who gives dense rows, which may turn out to be mostly zeros.
   subroutine look_for_zeros(self)
      class(minimiser), intent(inout) :: self

      self%finds_zeros = size(self%constraints%fixed) >= fewest_to_group
      self%sparse = self%finds_zeros
   end subroutine look_for_zeros

   !> Begin to fit these parameters. With none, this evaluates the model.
   subroutine minimise(self, values, free, max_cycles)
      class(minimiser), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: free(:)
      integer, intent(in), optional :: max_cycles
      type(solver_settings) :: settings

      call choose_columns(self, values, free)
      settings = self%settings
      if (present(max_cycles)) settings%max_cycles = max_cycles
      call self%solver%begin(settings, self%point(free), self%constraints%lower(free), &
                             self%constraints%upper(free))
      self%moves = 0
      call request(self)
   end subroutine minimise

   !> Ask for one sweep, without the solver: for the factor of these parameters, if there are any.
   subroutine look(self, values, free)
      class(minimiser), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: free(:)

      call choose_columns(self, values, free)
      call self%parts%noise%take_stage(self%robust, self%counts)
      call self%constraints%apply_ties(self%point, free)
      self%solver%precise = .false.
      call self%pass%begin(merge(gather_factor, gather_misfit, size(free) > 0), size(self%columns))
   end subroutine look

   subroutine choose_columns(self, values, free)
      class(minimiser), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: free(:)

      self%point = values
      self%free = free
      self%columns = free
      if (.not. allocated(self%parts)) allocate (self%parts(0))
      ! Differences move the tied parameters along, and so need no chain rule; but not by slots.
      if (self%settings%by_differences() .and. .not. self%by_slots()) return
      self%columns = [free, self%constraints%tied]
   end subroutine choose_columns

   subroutine request(self)
      class(minimiser), intent(inout), target :: self

      call self%parts%noise%take_stage(self%robust, self%counts)
      if (self%solver%keeps_weights) call anchor_at(self%parts, self%anchor)
      self%point(self%free) = self%solver%trial
      call self%constraints%apply_ties(self%point, self%free)
      if (self%solver%status /= running) return
      call self%pass%begin(merge(gather_factor, gather_misfit, self%solver%needs_factor), &
                           size(self%columns))
   end subroutine request

   !> Turn a factor with columns for the tied parameters into one of the free parameters alone.
   subroutine chain_ties(self)
      class(minimiser), intent(inout) :: self
      real(dp), allocatable :: chain(:, :)

      if (self%pass%gathers /= gather_factor) return
      if (self%pass%factor%n_columns() == size(self%free)) return
      allocate (chain(size(self%constraints%tied), size(self%free)))
      call self%constraints%apply_ties(self%point, self%free, chain)
      call self%pass%factor%transform(chain)
   end subroutine chain_ties

   !> Add the ties and the priors to the sweep.
   subroutine complete_sweep(self)
      class(minimiser), intent(inout) :: self

      self%sweeps = self%sweeps + 1
      call self%chain_ties()
      call self%constraints%apply_priors(self%point, self%free, self%pass)
      if (self%counts == no_counts .or. self%pass%gathers /= gather_factor) return
      ! The rows add up to Pearson's chi2, but the factor must tell the deviance.
      associate (gain => norm(self%pass%factor%right_side()), misfit => self%pass%misfit)
         call self%pass%factor%set_right_side(rest=sqrt(max(0.0_dp, (misfit - gain)*(misfit &
            + gain))))
      end associate
   end subroutine complete_sweep

   !> Complete the sweep, and give it to the solver.
   subroutine advance_solver(self)
      class(minimiser), intent(inout) :: self
      logical :: has_residuals, reweights

      call self%complete_sweep()
      has_residuals = self%has_rows() .and. keeps_residuals(self%parts)
      if (has_residuals .and. self%solver%needs_sample()) then
         call take_sample(self%parts, self%pass%sample)
      end if
      reweights = has_residuals .and. self%robust%scheme /= robust_none
      self%solver%can_keep_weights = reweights
      if (allocated(self%anchor)) then
         if (size(self%anchor, kind=i8) /= row_count(self%parts)) deallocate (self%anchor)
      end if
      if (reweights .and. .not. allocated(self%anchor)) then  ! the weights so far were plain
         allocate (self%anchor(row_count(self%parts)), source=0.0_dp)
      end if
      if (reweights .and. self%pass%gathers == gather_factor) then
         call gather_residuals(self%parts, self%latest)
      end if
      call self%solver%step(self%pass)
      if (self%solver%moves /= self%moves .and. allocated(self%latest)) then
         call move_alloc(self%latest, self%anchor)
      end if
      self%moves = self%solver%moves
      if (self%solver%status /= running) self%cycles = self%cycles + self%solver%cycles
      call request(self)
   end subroutine advance_solver

end module srrfit_minimiser
