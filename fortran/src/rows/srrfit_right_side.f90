!> The right side of rate equations, for one trajectory at a time: the rates, their derivatives, and
!> the switches. The sensitivities S of the states to the leaves obey dS/dt = J S + F, where J and F
!> are the derivatives of the rates by the states and by the leaves.
module srrfit_right_side
   use srrfit_base, only: dp, indices_of, round_up
   use srrfit_formula, only: formula
   use srrfit_graph, only: inside, zero
   use srrfit_interpreter, only: interpreter
   use srrfit_operations, only: op_add, op_subtract, op_multiply, op_divide, op_negative
   use srrfit_schedule, only: schedule, plan
   implicit none
   private
   public :: rate_plan, right_side

   integer, parameter, public :: side_by_side = 8  !< points at which a routine runs at once
   integer, parameter :: leaves_a_turn = 4  !< so many go together; the last of them may be none
   integer, parameter :: for_rates = 1, for_slopes = 2, for_switches = 3

   type, extends(schedule) :: routine
      integer, allocatable :: variables(:)  !< the registers of the time, from 0, and the states
      integer, allocatable :: sources(:)  !< of each input, its place among the given values, or 0
   end type routine

   !> What all the trajectories share.
   type :: rate_plan
      integer :: n = 0, n_leaves = 0
      !> The nodes that are constant along a trajectory. The first are t0, the initial values, the
      !> derivatives of t0 and then those of each initial value.
      integer, allocatable :: given(:)
      !> The entries that are not zero: the rate, the state or the leaf, and the register.
      integer, allocatable :: by_state(:, :), by_leaf(:, :)
      logical :: follows_time = .false.
      logical, allocatable :: is_timed(:), is_straight(:)  !< of each switch
      integer, allocatable :: lookups(:)
      type(routine), private :: routines(3)
   contains
      procedure :: make
   end type rate_plan

   type :: register_file
      real(dp), allocatable :: r(:, :)
   end type register_file

   type :: right_side
      type(rate_plan), pointer :: plan => null()
      type(interpreter), pointer :: machine => null()
      !> Any time is taken to be within these, so that a step to a switch does not see beyond it.
      real(dp) :: earliest = 0, latest = 0
      type(register_file), private :: files(3)
   contains
      procedure :: begin, rates, find_slopes, sensitivity_rates, jacobian, switches_at
   end type right_side

contains

   !> For the sensitivities to some of the leaves of the formula's equations.
   subroutine make(self, model, machine, chosen)
      class(rate_plan), intent(out) :: self
      type(formula), intent(in) :: model
      type(interpreter), intent(in) :: machine
      integer, intent(in) :: chosen(:)
      logical :: is_input(model%n_nodes)
      integer, allocatable :: none(:)
      integer :: j, k

      associate (system => model%rates, variables => [model%rates%time, model%rates%states])
         self%n = size(system%states)
         self%n_leaves = round_up(size(chosen), leaves_a_turn)
         none = spread(zero, 1, self%n_leaves - size(chosen))
         self%given = [system%start, system%initial, system%start_by_leaf(chosen), none, &
                       (system%initial_by_leaf(k, chosen), none, k=1, self%n)]
         is_input = .not. inside(model, variables, model%n_nodes)
         self%is_straight = is_input(system%switch_slopes(1, :))
         self%is_timed = system%is_timed
         self%lookups = system%lookups
         is_input(variables) = .true.
         call add_routine(for_rates, system%rates)
         call list(system%by_state, self%by_state)
         call list(system%by_leaf(:, chosen), self%by_leaf)
         call add_routine(for_slopes, [self%by_state(3, :), self%by_leaf(3, :)])
         self%by_state(3, :) = self%routines(for_slopes)%outputs(:size(self%by_state, 2))
         self%by_leaf(3, :) = self%routines(for_slopes)%outputs(size(self%by_state, 2) + 1:)
         call add_routine(for_switches, [(system%switches(k), &
            system%switch_slopes([(j, j=1, self%n + 1), self%n + 1 + chosen], k), none, &
            k=1, size(system%switches))])
      end associate
      self%follows_time = self%routines(for_rates)%variables(0) > 0

   contains

      subroutine list(nodes, entries)
         integer, intent(in) :: nodes(:, :)
         integer, allocatable, intent(out) :: entries(:, :)

         allocate (entries(3, count(nodes /= zero)))
         entries(3, :) = pack(transpose(nodes), transpose(nodes) /= zero)
         entries(2, :) = indices_of(reshape(transpose(nodes) /= zero, [size(nodes)])) - 1
         entries(1, :) = 1 + entries(2, :)/max(1, size(nodes, 2))
         entries(2, :) = 1 + mod(entries(2, :), max(1, size(nodes, 2)))
      end subroutine list

      subroutine add_routine(which, outputs)
         integer, intent(in) :: which, outputs(:)
         integer :: i

         associate (it => self%routines(which), variables => [model%rates%time, model%rates%states])
            call plan(model, is_input, outputs, machine%bodies, it%schedule)
            allocate (it%variables(0:self%n), it%sources(size(it%inputs)), source=0)
            do i = 1, size(it%inputs)
               if (any(variables == it%inputs(i))) then
                  it%variables(findloc(variables, it%inputs(i), dim=1) - 1) = i
               else
                  if (all(self%given /= it%inputs(i))) self%given = [self%given, it%inputs(i)]
                  it%sources(i) = findloc(self%given, it%inputs(i), dim=1)
               end if
            end do
         end associate
      end subroutine add_routine

   end subroutine make

   !> Take the values of the plan's given nodes. The plan and the machine must outlive this.
   subroutine begin(self, plan, machine, given)
      class(right_side), intent(out) :: self
      type(rate_plan), intent(in), target :: plan
      type(interpreter), intent(in), target :: machine
      real(dp), intent(in) :: given(:)
      integer :: k, i

      self%plan => plan
      self%machine => machine
      do k = 1, size(self%files)
         associate (it => plan%routines(k))
            ! Register 0 takes the variables that a routine does not use.
            allocate (self%files(k)%r(side_by_side, 0:max(1, it%n_registers)), source=1.0_dp)
            do i = 1, size(it%inputs)
               if (it%sources(i) > 0) self%files(k)%r(:, i) = given(it%sources(i))
            end do
         end associate
      end do
   end subroutine begin

   !> At one point. Plain arithmetic is done here, since a vector would cost more to set up.
   subroutine rates(self, t, y, f)
      class(right_side), intent(inout) :: self
      real(dp), intent(in) :: t, y(self%plan%n)
      real(dp), intent(out) :: f(self%plan%n)

      associate (it => self%plan%routines(for_rates))
         call run(self%plan%n, it%n_registers, size(it%code, 2), it%code, it%variables, &
            it%outputs, &
                  self%files(for_rates)%r)
      end associate

   contains

      subroutine run(n, last, n_steps, code, variables, outputs, r)
         integer, intent(in) :: n, last, n_steps, code(5, n_steps), variables(0:n), outputs(n)
         real(dp), intent(inout) :: r(side_by_side, 0:last)
         integer :: k

         r(1, variables(0)) = max(self%earliest, min(self%latest, t))
         do k = 1, n
            r(1, variables(k)) = y(k)
         end do
         do k = 1, n_steps
            ! The operands of a root or a table are no registers, and may lie beyond the last.
            associate (a => r(1, min(last, code(2, k))), b => r(1, min(last, code(3, k))), &
                       v => r(1, code(5, k)))
               select case (code(1, k))
               case (op_multiply); v = a*b
               case (op_add); v = a + b
               case (op_subtract); v = a - b
               case (op_divide); v = a/b
               case (op_negative); v = -a
               case default
                  call self%machine%perform_step(self%plan%routines(for_rates)%schedule, k, &
                                                 side_by_side, 1, r(1, 1))
               end select
            end associate
         end do
         do k = 1, n
            f(k) = r(1, outputs(k))
         end do
      end subroutine run

   end subroutine rates

   subroutine run_at(self, which, m, t, y)
      type(right_side), intent(inout) :: self
      integer, intent(in) :: which, m
      real(dp), intent(in) :: t(m), y(self%plan%n, m)
      integer :: k

      associate (it => self%plan%routines(which), r => self%files(which)%r)
         r(:m, it%variables(0)) = max(self%earliest, min(self%latest, t))
         do k = 1, self%plan%n
            r(:m, it%variables(k)) = y(k, :)
         end do
         call self%machine%perform(it%schedule, side_by_side, m, r(:, 1:))
      end associate
   end subroutine run_at

   !> Work out J and F at m points, for the next two procedures.
   subroutine find_slopes(self, m, t, y)
      class(right_side), intent(inout) :: self
      integer, intent(in) :: m
      real(dp), intent(in) :: t(m), y(self%plan%n, m)
      call run_at(self, for_slopes, m, t, y)
   end subroutine find_slopes

   !> J S + F at one of those points. Where S is zero, an infinite J adds nothing.
   subroutine sensitivity_rates(self, point, s, rates)
      class(right_side), intent(in) :: self
      integer, intent(in) :: point
      real(dp), intent(in) :: s(self%plan%n_leaves, self%plan%n)
      real(dp), intent(out) :: rates(self%plan%n_leaves, self%plan%n)
      integer :: e

      associate (plan => self%plan)
         call add_up(plan%n_leaves/leaves_a_turn, size(plan%by_state, 2), plan%by_state, s, rates, &
                     size(self%files(for_slopes)%r), self%files(for_slopes)%r)
         do e = 1, size(plan%by_leaf, 2)
            associate (entry => rates(plan%by_leaf(2, e), plan%by_leaf(1, e)))
               entry = entry + self%files(for_slopes)%r(point, plan%by_leaf(3, e))
            end associate
         end do
      end associate

   contains

      !> The entries are in the order of their rates.
      pure subroutine add_up(turns, n_entries, entries, from, to, length, r)
         integer, intent(in) :: turns, n_entries, entries(3, n_entries), length
         real(dp), intent(in) :: from(leaves_a_turn, turns, self%plan%n), r(length)
         real(dp), intent(out) :: to(leaves_a_turn, turns, self%plan%n)
         real(dp) :: total(leaves_a_turn), slope
         integer :: turn, i, k

         do turn = 1, turns
            k = 1
            do i = 1, size(to, 3)
               total = 0
               do while (k <= n_entries)
                  if (entries(1, k) /= i) exit
                  slope = r(point + side_by_side*entries(3, k))
                  if (abs(slope) > huge(slope)) slope = sign(huge(slope), slope)
                  total = total + slope*from(:, turn, entries(2, k))
                  k = k + 1
               end do
               to(:, turn, i) = total
            end do
         end do
      end subroutine add_up

   end subroutine sensitivity_rates

   !> J at one of those points.
   subroutine jacobian(self, point, matrix)
      class(right_side), intent(in) :: self
      integer, intent(in) :: point
      real(dp), intent(out) :: matrix(self%plan%n, self%plan%n)
      integer :: e

      matrix = 0
      associate (entries => self%plan%by_state)
         do e = 1, size(entries, 2)
            matrix(entries(1, e), entries(2, e)) = self%files(for_slopes)%r(point, entries(3, e))
         end do
      end associate
   end subroutine jacobian

   !> At m points: the value of switch k, and its derivatives by the time, the states and the
   !> leaves.
   !> With k = 0, the values of all the switches.
   function switches_at(self, k, m, t, y) result(found)
      class(right_side), intent(inout) :: self
      integer, intent(in) :: k, m
      real(dp), intent(in) :: t(m), y(self%plan%n, m)
      real(dp), allocatable :: found(:, :)

      call run_at(self, for_switches, m, t, y)
      associate (outputs => self%plan%routines(for_switches)%outputs, &
                 each => 2 + self%plan%n + self%plan%n_leaves)
         if (k == 0) found = self%files(for_switches)%r(:m, outputs(1::each))
         if (k > 0) found = self%files(for_switches)%r(:m, outputs((k - 1)*each + 1:k*each))
      end associate
   end function switches_at

end module srrfit_right_side
