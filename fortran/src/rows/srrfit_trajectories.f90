!> The solutions of a formula's rate equations in every row. Rows that agree in all the columns and
!> labels that the equations use, apart from the time, are one trajectory.
module srrfit_trajectories
   use srrfit_base, only: dp, i8, nan, indices_of, is_finite, order_of
   use srrfit_flags, only: callers_flags
   use srrfit_integration, only: integrate
   ! allow(use-all)
   use srrfit_operations
   use srrfit_right_side, only: rate_plan, right_side
   use srrfit_strips, only: strip_source, row_schedule
   implicit none
   private
   public :: trajectories

   integer, parameter :: fewest_for_threads = 16

   type :: trajectories
      logical :: is_grouped = .false.
      integer :: n = 0
      real(dp) :: failed_at = nan  !< the time at which the first to fail did so
      logical, allocatable :: is_before(:)  !< of each node: whether it follows no solution
      type(rate_plan), private :: plan
      type(row_schedule), private :: of_given
      !> The nodes that are stored, and the place of each among the states and their sensitivities.
      integer, allocatable, private :: stored(:), places(:)
      !> The rows, by trajectory and then by time; those times; and the last of each trajectory.
      integer, allocatable, private :: rows(:), ends(:)
      real(dp), allocatable, private :: times(:), solved_at(:)
      logical, private :: was_rough = .false.
   contains
      procedure :: choose, solve, group
   end type trajectories

contains

   !> Plan for the nodes that are needed, and add to them those that the integration needs.
   subroutine choose(self, source, is_needed)
      class(trajectories), intent(inout) :: self
      class(strip_source), intent(in) :: source
      logical, intent(inout) :: is_needed(:)
      logical :: is_under(0:size(is_needed)), is_wanted(size(source%formula%rates%leaves))
      integer, allocatable :: chosen(:)
      integer :: k, i

      associate (nodes => source%formula%nodes, system => source%formula%rates)
         is_under = [.false., is_needed]
         do k = size(is_needed), 1, -1
            do i = 1, merge(operand_count(nodes(1, k)), 0, is_under(k))
               is_under(nodes(i + 1, k)) = .true.
            end do
         end do
         associate (operations => nodes(1, :size(is_needed)))
            self%stored = indices_of(is_under(1:) .and. (operations == op_solution .or. &
                                                         operations == op_sensitivity))
            is_wanted = [(any(is_under(1:) .and. operations == op_sensitivity .and. &
                              nodes(3, :size(is_needed)) == system%leaves(k)), k=1, &
                              size(is_wanted))]
         end associate
         chosen = indices_of(is_wanted)
         call self%plan%make(source%formula, source%machine, chosen)
         self%places = self%stored
         do k = 1, size(self%stored)
            i = self%stored(k)
            if (nodes(1, i) == op_sensitivity) i = nodes(2, i)
            self%places(k) = findloc(system%states, nodes(4, i), dim=1)
            if (i /= self%stored(k)) self%places(k) = size(system%states) + (self%places(k) - 1)* &
               self%plan%n_leaves + findloc(system%leaves(chosen), nodes(3, self%stored(k)), dim=1)
         end do
         call source%plan(self%plan%given, self%of_given)
         is_under = .false.
         do k = 1, size(is_needed)
            is_under(k) = nodes(1, k) == op_solution .or. &
                          any(is_under(nodes(2:operand_count(nodes(1, k)) + 1, k)))
         end do
         self%is_before = .not. is_under(1:)
         is_needed = is_needed .or. self%is_before .and. is_lookup(nodes(1, :size(is_needed)))
      end associate
      if (allocated(self%solved_at)) deallocate (self%solved_at)
   end subroutine choose

   !> Sort the rows into trajectories. One whose time is not finite is in none.
   subroutine group(self, source)
      class(trajectories), intent(inout) :: self
      class(strip_source), intent(in) :: source
      logical :: is_under(0:source%formula%root)
      real(dp), allocatable :: keys(:, :), time(:, :)
      integer, allocatable :: leaves(:), members(:)
      type(row_schedule) :: steps
      integer :: k, n

      associate (nodes => source%formula%nodes, system => source%formula%rates)
         is_under = .false.
         do k = 1, size(system%states)
            is_under(system%rates(k)) = .true.
            is_under(system%initial(k)) = .true.
         end do
         is_under(system%start) = .true.
         do k = source%formula%root, 1, -1
            if (.not. is_under(k) .or. k == system%time) cycle
            do n = 1, merge(1, operand_count(nodes(1, k)), is_lookup(nodes(1, k)))
               is_under(nodes(n + 1, k)) = .true.
            end do
         end do
         associate (operations => nodes(1, :source%formula%root))
            leaves = indices_of(is_under(1:) .and. .not. source%uniform(:source%formula%root) &
               .and. &
                                (operations == op_column .or. operations == op_parameter))
         end associate
         n = size(source%data, 1)
         allocate (keys(n, size(leaves)), time(n, 1), members(n))
         call source%plan([system%clock], steps)
         call source%rows_of(steps, 1_i8, time)
         do k = 1, size(leaves)
            if (nodes(1, leaves(k)) == op_column) then
               keys(:, k) = source%data(:, nodes(2, leaves(k)))
            else
               call source%members%in_rows(nodes(2, leaves(k)), 1_i8, members)
               keys(:, k) = members
            end if
         end do
      end associate
      self%rows = indices_of(is_finite(time(:, 1)) .and. all(keys == keys, dim=2))
      self%rows = self%rows(order_of(time(self%rows, 1)))
      do k = 1, size(leaves)
         self%rows = self%rows(order_of(keys(self%rows, k)))
      end do
      self%times = time(self%rows, 1)
      n = size(self%rows)
      self%ends = [0, indices_of(any(keys(self%rows(2:), :) /= keys(self%rows(:n - 1), :), &
         dim=2)), n]
      self%n = merge(size(self%ends) - 1, 0, n > 0)
      self%is_grouped = .true.
      if (allocated(self%solved_at)) deallocate (self%solved_at)
   end subroutine group

   !> Store the solutions where the source now stands.
   subroutine solve(self, source)
      class(trajectories), intent(inout), target :: self
      class(strip_source), intent(inout), target :: source
      real(dp), allocatable :: failures(:)
      integer :: k

      if (.not. self%is_grouped) call self%group(source)
      source%machine%stores(self%stored)%is_current = .true.
      if (allocated(self%solved_at) .and. (self%was_rough .eqv. source%is_rough)) then
         if (size(self%solved_at) == size(source%point)) then
            if (all(self%solved_at == source%point)) return
         end if
      end if
      self%solved_at = source%point
      self%was_rough = source%is_rough
      do k = 1, size(self%stored)
         source%machine%stores(self%stored(k))%values = spread(nan, 1, size(source%data, 1))
      end do
      allocate (failures(self%n))
      !$omp parallel do schedule(dynamic) if (self%n >= fewest_for_threads .and. source%thread_safe)
      do k = 1, self%n
         call solve_one(self, source, k, failures(k))
      end do
      !$omp end parallel do
      self%failed_at = nan
      k = findloc(failures == failures, .true., dim=1)
      if (k > 0) self%failed_at = failures(k)
   end subroutine solve

   !> Each trajectory writes only its own rows.
   subroutine solve_one(self, source, k, failed_at)
      type(trajectories), intent(in), target :: self
      class(strip_source), intent(inout), target :: source
      integer, intent(in) :: k
      real(dp), intent(out) :: failed_at
      real(dp), allocatable :: results(:, :)
      real(dp) :: given(1, size(self%plan%given))
      type(right_side) :: side
      type(callers_flags) :: flags
      integer :: j

      if (self%n >= fewest_for_threads) call flags%hold()
      associate (first => self%ends(k) + 1, last => self%ends(k + 1))
         call source%rows_of(self%of_given, int(self%rows(first), i8), given)
         call side%begin(self%plan, source%machine, given(1, :))
         allocate (results(self%plan%n*(1 + self%plan%n_leaves), last - first + 1))
         call integrate(side, given(1, :), self%times(first:last), source%is_rough, results, &
            failed_at)
         do j = 1, size(self%stored)
            source%machine%stores(self%stored(j))%values(self%rows(first:last)) = &
               results(self%places(j), :)
         end do
      end associate
   end subroutine solve_one

end module srrfit_trajectories
