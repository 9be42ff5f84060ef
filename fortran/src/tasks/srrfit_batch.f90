!> Many small fits of one formula. The lanes take those that are easy, and leave the others pending
!> for the single solver. No curve's result depends on its neighbours, or on the threads.
module srrfit_batch
   use srrfit_base, only: dp, order_of, i8, lanes, nan, pi, indices_of, is_finite, select_smallest
   use srrfit_constraints, only: constraints
   use srrfit_counts, only: poisson_law, no_counts, exact_counts
   use srrfit_formula_source, only: formula_source
   use srrfit_lane_solver, only: lane_solver, idle, moving, arrived
   use srrfit_memory, only: has_room_for_threads
   use srrfit_operations, only: op_sin, op_cos
   use srrfit_search, only: search_task
   use srrfit_solution, only: error_model
   use srrfit_status, only: converged
   use srrfit_structure, only: structure_in
   implicit none
   private
   public :: batch

   !> A doubtful fit has converged, with a warning.
   character(len=*), parameter, public :: verdict_names(0:3) = &
      [character(len=8) :: "pending", "fitted", "doubtful", "failed"]
   integer, parameter :: pending = 0, fitted = 1, doubtful = 2, failed = 3

   !> A result has the values, their standard errors, and then these: its chi2 and dof, the DSE over
   !> the rms of the weighted data, and the score of the structure in its residuals.
   integer, parameter :: chi2_at = 1, dof_at = 2, share_at = 3, structure_at = 4
   integer, parameter :: most_points = 4096, most_columns = 24  !< for the lanes
   integer(i8), parameter :: curves_a_turn = 512

   !> Curve k has the data ends(k - 1) + 1 to ends(k). The arrays belong to the caller.
   type :: batch
      type(formula_source) :: source
      type(constraints) :: limits
      type(error_model) :: errors
      logical :: counts = .false., weighted = .false.
      integer :: effort = 0
      integer(i8), pointer, contiguous :: ends(:) => null()
      real(dp), pointer, contiguous :: y(:) => null()
      !> With a row for each datum, or else shared by all the curves. sigma may be a single value.
      real(dp), pointer, contiguous :: x(:, :) => null(), sigma(:) => null()
      !> One column, or one for each curve. A start that is NaN is searched for.
      real(dp), pointer, contiguous :: starts(:, :) => null()
      real(dp), allocatable :: low(:), high(:)  !< the ranges to search
      real(dp), allocatable :: seeds(:, :)  !< results of searches, which stand in for the starts
      real(dp), pointer, contiguous :: results(:, :) => null()
      integer, pointer, contiguous :: verdicts(:) => null()
   contains
      procedure :: fit_in_lanes, fit_singly
   end type batch

   !> What is usual among the seeds, and what each parameter is to the formula.
   type :: experience
      real(dp) :: dse = 0, share = 0, structure = 0
      logical, allocatable :: linear(:), amplitude(:), positive(:), phase(:)
   end type experience

   !> A lane's curve, and the seed that it started from.
   type :: passenger
      integer(i8) :: curve = 0
      integer :: n_data = 0, seed = 0
   end type passenger

contains

   !> Fit what can be fitted of the pending curves.
   subroutine fit_in_lanes(self)
      class(batch), intent(inout) :: self
      integer(i8), parameter :: data_for_threads = 50000
      type(experience) :: usual
      integer(i8) :: first, n
      logical :: threaded

      n = size(self%verdicts, kind=i8)
      if (count(self%limits%free()) > most_columns .or. .not. any(self%limits%free())) return
      if (.not. self%source%runs_in_lanes) return
      usual = experience_of(self)
      threaded = size(self%y, kind=i8) > data_for_threads .and. n > curves_a_turn
      if (threaded) threaded = has_room_for_threads(size(self%low))
      !$omp parallel do schedule(dynamic) if (threaded)
      do first = 1, n, curves_a_turn
         call take_turn(self, usual, first, min(n, first + curves_a_turn - 1))
      end do
      !$omp end parallel do
   end subroutine fit_in_lanes

   type(experience) function experience_of(self) result(usual)
      type(batch), intent(in) :: self

      associate (m => size(self%low), seeds => self%seeds)
         usual%linear = self%source%formula%linear_subset(self%limits%free())
         usual%amplitude = usual%linear .and. .not. self%source%formula%backgrounds()
         usual%positive = all(seeds(:m, :) >= 0, dim=2) .and. (usual%amplitude &
             .or. .not. usual%linear)
         associate (operations => self%source%formula%nodes(1, :self%source%formula%root))
            usual%phase = all(abs(seeds(:m, :)) <= pi, dim=2) .and. .not. usual%linear .and. &
                          any(operations == op_sin .or. operations == op_cos)
         end associate
         if (size(seeds, 2) == 0) return
         usual%dse = median(sqrt(seeds(2*m + chi2_at, :)/seeds(2*m + dof_at, :)))
         usual%share = median(seeds(2*m + share_at, :))
         usual%structure = median(seeds(2*m + structure_at, :))
      end associate
   end function experience_of

   !> The lower one, of an even number.
   pure real(dp) function median(numbers)
      real(dp), intent(in) :: numbers(:)
      real(dp) :: sorted(size(numbers))

      sorted = merge(numbers, 0.0_dp, is_finite(numbers))
      call select_smallest(sorted, (size(sorted, kind=i8) + 1)/2)
      median = sorted((size(sorted) + 1)/2)
   end function median

   !> Keep the lanes full of these curves until all are through.
   subroutine take_turn(self, usual, first, last)
      type(batch), intent(in), target :: self
      type(experience), intent(in) :: usual
      integer(i8), intent(in) :: first, last
      type(lane_solver), target :: solver
      type(passenger) :: aboard(lanes)
      real(dp), allocatable :: weights(:), start(:)
      logical, allocatable :: waits(:)
      integer(i8) :: next
      integer :: lane, longest

      associate (lengths => self%ends(first:last) - self%ends(first - 1:last - 1))
         longest = int(max(0_i8, maxval(lengths, lengths <= most_points &
             .and. self%verdicts(first:last) == pending)))
      end associate
      if (longest == 0) return
      call solver%begin(self%source, size(self%low), indices_of(self%limits%free()), longest, &
          size(self%x, 2), self%counts)
      solver%lower = self%limits%lower(solver%columns)
      solver%upper = self%limits%upper(solver%columns)
      solver%absolute_sigma = self%errors%absolute_sigma
      allocate (weights(longest), start(size(self%low)), waits(size(solver%columns)))
      do lane = 1, merge(lanes, 0, shares_x(self))
         call solver%load_x(lane, self%x)
      end do
      next = first
      do
         do lane = 1, lanes
            if (solver%state(lane) == moving) cycle
            if (solver%state(lane) == arrived) call disembark(self, usual, solver, lane, &
                aboard(lane))
            if (solver%state(lane) /= idle) call launch(lane)
            do while (solver%state(lane) == idle .and. next <= last)
               aboard(lane) = passenger(next)
               if (self%verdicts(next) == pending) call load(lane)
               next = next + 1
            end do
         end do
         if (all(solver%state == idle)) exit
         call solver%advance()
      end do

   contains

      subroutine load(lane)
         integer, intent(in) :: lane

         associate (low => self%ends(next - 1) + 1, high => self%ends(next))
            if (high - low >= longest) return
            call weigh(self, low, weights(:high - low + 1), aboard(lane)%n_data)
            if (aboard(lane)%n_data <= size(solver%columns)) return
            call solver%load_y(lane, self%y(low:high), weights(:high - low + 1))
            if (.not. shares_x(self)) call solver%load_x(lane, self%x(low:high, :))
         end associate
         call launch(lane)
      end subroutine load

      !> From the curve's own start, once; or if that has gaps, from each seed in turn.
      subroutine launch(lane)
         integer, intent(in) :: lane
         logical :: has_gaps

         solver%state(lane) = idle
         associate (one => aboard(lane))
            if (self%verdicts(one%curve) /= pending) return
            start(:) = self%starts(:, min(one%curve, size(self%starts, 2, kind=i8)))
            has_gaps = any(start /= start)
            one%seed = one%seed + 1
            if (one%seed > merge(size(self%seeds, 2), 1, has_gaps)) return
            waits(:) = .false.
            if (has_gaps) then
               where (start /= start) start = self%seeds(:size(start), one%seed)
               waits(:) = .not. usual%linear(solver%columns)
            end if
            call solver%launch(lane, start, one%n_data, waits)
         end associate
      end subroutine launch

   end subroutine take_turn

   pure logical function shares_x(self)
      type(batch), intent(in) :: self
      shares_x = size(self%x, 1, kind=i8) /= size(self%y, kind=i8)
   end function shares_x

   !> The weights of a curve's data, and how many are in use: none, if any is unfit for the lanes.
   pure subroutine weigh(self, first, weights, used)
      type(batch), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(out), contiguous :: weights(:)
      integer, intent(out) :: used
      real(dp), parameter :: most_counts = 1e9_dp  ! whose deviance the lanes get to six digits
      integer(i8) :: at

      if (size(self%sigma) == 1) then
         weights = 1/self%sigma(1)
         used = merge(size(weights), 0, weights(1) > 0)
      else
         at = merge(first, 1_i8, size(self%sigma, kind=i8) == size(self%y, kind=i8))
         weights = 1/self%sigma(at:at + size(weights) - 1)
         used = merge(0, count(weights > 0), any(weights < 0))
      end if
      if (.not. self%counts) return
      associate (y => self%y(first:first + size(weights) - 1))
         if (any((y < 0 .or. y > most_counts) .and. weights > 0)) used = 0
      end associate
   end subroutine weigh

   !> Record a lane's result, unless the single solver might well find another.
   subroutine disembark(self, usual, solver, lane, one)
      type(batch), intent(in) :: self
      type(experience), intent(in) :: usual
      type(lane_solver), intent(in) :: solver
      integer, intent(in) :: lane
      type(passenger), intent(in) :: one
      real(dp), parameter :: some_structure = 0.7_dp, plain = 4
      real(dp) :: scale, spread
      integer(i8) :: dof
      integer :: m, j
      logical :: poor, seeded

      m = size(self%low)
      associate (found => self%results(:, one%curve), start => self%starts(:, min(one%curve, &
          size(self%starts, 2, kind=i8))))
         dof = one%n_data - count(solver%variances(lane, :) > 0)
         scale = self%errors%scale(sqrt(solver%chi2(lane)), dof)
         found(m + 1:) = 0
         do j = 1, m
            found(j) = solver%point(lane, j)
         end do
         do j = 1, size(solver%columns)
            spread = sqrt(solver%variances(lane, j))
            found(m + solver%columns(j)) = merge(scale*spread, nan, spread > 0)
         end do
         found(2*m + chi2_at) = solver%chi2(lane)
         found(2*m + dof_at) = real(dof, dp)
         seeded = any(start /= start)
         poor = any(found(:m)*start < 0 .and. .not. usual%linear)
         if (seeded .or. solver%struggled(lane)) then
            call appraise(self, one%curve, solver%residuals(lane, :), found)
            poor = poor .or. any(usual%amplitude .and. .not. abs(found(:m)) > plain*found(m &
                + 1:2*m))
            poor = poor .or. found(2*m + structure_at) > max(some_structure, 1.3_dp*usual%structure)
         end if
         if (seeded) then
            spread = 1 + 2.5_dp/sqrt(real(dof, dp))  ! which noise passes once in some thousands
            ! Of minima that are images of each other, the search takes the plainest.
            poor = poor .or. any((found(:m) < 0 .and. usual%positive .or. abs(found(:m)) > pi &
                .and. usual%phase) .and. start /= start)
            poor = poor .or. found(2*m + share_at) > spread*usual%share .and. &
                   sqrt(solver%chi2(lane)/real(dof, dp)) > spread*usual%dse
         end if
         if (poor) return
         self%verdicts(one%curve) = merge(doubtful, fitted, seeded .and. found(2*m &
             + structure_at) > 1)
      end associate
   end subroutine disembark

   !> Complete a result from its weighted residuals.
   subroutine appraise(self, curve, residuals, found)
      type(batch), intent(in) :: self
      integer(i8), intent(in) :: curve
      real(dp), intent(in) :: residuals(:)
      real(dp), intent(inout) :: found(:)
      real(dp) :: weights(self%ends(curve) - self%ends(curve - 1)), total
      integer, allocatable :: rows(:)
      integer :: used, m

      m = size(self%low)
      associate (before => self%ends(curve - 1))
         call weigh(self, before + 1, weights, used)
         rows = indices_of(weights > 0)
         if (size(self%x, 2) == 1) rows = rows(order_of(self%x(merge(0_i8, before, &
             shares_x(self)) + rows, 1)))
         total = sum((self%y(before + rows)*weights(rows))**2)/size(rows)
      end associate
      found(2*m + share_at) = sqrt(found(2*m + chi2_at)/found(2*m + dof_at)/merge(1.0_dp, total, &
          self%counts))
      found(2*m + structure_at) = structure_in(residuals(rows))
   end subroutine appraise

   !> Give each of these curves the whole of the single solver, with its search. Of equal minima,
   !> that takes the one nearest to the first seed.
   subroutine fit_singly(self, curves)
      class(batch), intent(inout) :: self
      integer(i8), intent(in) :: curves(:)
      logical :: threaded
      integer :: k

      threaded = size(curves) > 1
      if (threaded) threaded = has_room_for_threads(size(self%low))
      !$omp parallel do schedule(dynamic) if (threaded)
      do k = 1, size(curves)
         call fit_one(self, curves(k))
      end do
      !$omp end parallel do
   end subroutine fit_singly

   subroutine fit_one(self, curve)
      type(batch), intent(in) :: self
      integer(i8), intent(in) :: curve
      type(search_task), target :: task
      type(formula_source), target :: source
      real(dp), allocatable, target :: x(:, :), residuals(:)
      real(dp) :: start(size(self%low))
      integer(i8) :: low, high, i
      integer :: m

      m = size(self%low)
      low = self%ends(curve - 1) + 1
      high = self%ends(curve)
      self%results(:, curve) = nan
      self%verdicts(curve) = failed
      if (shares_x(self)) x = self%x
      if (.not. shares_x(self)) x = self%x(low:high, :)
      source = self%source
      source%data => x
      source%thread_safe = .false.
      allocate (task%parts(1), residuals(high - low + 1))
      associate (data => task%parts(1))
         data%y => self%y(low:high)
         data%noise%sigma => self%sigma
         if (size(self%sigma, kind=i8) == size(self%y, &
             kind=i8)) data%noise%sigma => self%sigma(low:high)
         data%residuals => residuals
         data%source => source
         if (self%counts) data%noise%law = poisson_law
         task%linear = source%formula%is_linear_in(spread(.true., 1, m)) .and. .not. self%counts
         if (is_dead(data%y, data%noise%sigma, task%linear)) return
      end associate
      task%constraints = self%limits
      task%errors = self%errors
      task%weighted = self%weighted
      task%counts = merge(exact_counts, no_counts, self%counts)
      task%effort = self%effort
      task%low = self%low
      task%high = self%high
      start = self%starts(:, min(curve, size(self%starts, 2, kind=i8)))
      task%guessed = start /= start .and. self%low == self%high
      if (size(self%seeds, 2) > 0 .and. any(start /= start)) task%guide = self%seeds(:m, 1)
      where (start /= start) start = self%limits%clip(merge(1.0_dp, self%low/2 + self%high/2, &
          task%guessed))
      call task%start(start)
      do while (.not. task%done)
         call task%answer_alone()
      end do
      if (task%status /= converged) return
      if (any(task%result%undetermined)) return
      self%verdicts(curve) = merge(doubtful, fitted, allocated(task%remarks))
      self%results(:2*m + dof_at, curve) = [task%result%values, task%result%stderr, &
          task%result%chi2, real(task%result%dof, dp)]
      if (self%counts) residuals = residuals/sqrt(max(self%y(low:high) - residuals, tiny(1.0_dp)))
      residuals = residuals/[(task%parts(1)%noise%sigma_of(i), i=1, high - low + 1)]
      call appraise(self, curve, residuals, self%results(:, curve))
   end subroutine fit_one

   !> Whether a search would be in vain: a datum is not finite, or all are zero.
   pure logical function is_dead(y, sigma, linear)
      real(dp), intent(in) :: y(:), sigma(:)
      logical, intent(in) :: linear
      logical :: used(size(y))

      if (size(sigma) == 1) used = .not. sigma(1) > huge(y)
      if (size(sigma) /= 1) used = .not. sigma > huge(y)
      is_dead = any(used .and. .not. is_finite(y)) .or. .not. all(sigma > 0) .or. &
                .not. any(used .and. (y /= 0 .or. linear))
   end function is_dead

end module srrfit_batch
