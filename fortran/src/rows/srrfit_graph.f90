!> A graph of operations, in which equal subexpressions are one node.
module srrfit_graph
   use srrfit_base, only: dp, i8
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: graph, begin_graph, end_graph, emit, constant, shared_node, inside, substituted

   integer, parameter, public :: zero = 1, one = 2  !< the first two nodes

   type :: graph
      integer :: n_nodes = 0
      integer, allocatable :: nodes(:, :)  !< operation and three operands, which come earlier
      real(dp), allocatable :: constants(:)  !< the value of each node that is a constant
      integer, allocatable, private :: table(:)  ! open hash table of the nodes
   end type graph

contains

   !> Make room for about so many nodes.
   subroutine begin_graph(self, capacity)
      class(graph), intent(inout) :: self
      integer, intent(in) :: capacity
      integer :: node

      call reserve(self, capacity)
      node = constant(self, 0.0_dp)
      node = constant(self, 1.0_dp)
   end subroutine begin_graph

   !> After this no node can be added.
   subroutine end_graph(self)
      class(graph), intent(inout) :: self
      deallocate (self%table)
   end subroutine end_graph

   !> Whether each node up to the top follows these variables. A root, an integral or a solution
   !> does not follow its own.
   pure function inside(self, variables, top) result(follows)
      class(graph), intent(in) :: self
      integer, intent(in) :: variables(:), top
      logical :: follows(top)
      integer :: k

      follows = .false.
      follows(pack(variables, variables <= top)) = .true.
      do k = minval(variables) + 1, top
         associate (operation => self%nodes(1, k), operands => self%nodes(2:, k))
            if (follows(k) .or. is_stored(operation)) cycle
            if (is_closing(operation) .and. any(variables == operands(2))) cycle
            follows(k) = any(follows(operands(:operand_count(operation))))
         end associate
      end do
   end function inside

   !> The node for an expression with these values in place of its variables.
   integer function substituted(self, top, variables, values) result(node)
      class(graph), intent(inout) :: self
      integer, value :: top
      integer, intent(in) :: variables(:), values(:)
      logical :: follows(top), is_needed(0:top)
      integer :: made(0:top), operands(3), k

      follows = inside(self, variables, top)
      is_needed = .false.
      is_needed(top) = .true.
      do k = top, 1, -1
         if (is_needed(k) .and. follows(k)) is_needed(self%nodes(2:, k)) = .true.
      end do
      made = [(k, k=0, top)]
      do k = 1, top
         if (.not. (is_needed(k) .and. follows(k))) cycle
         operands = made(self%nodes(2:, k))
         if (any(variables == k)) then
            made(k) = values(findloc(variables, k, dim=1))
         else
            made(k) = emit(self, self%nodes(1, k), operands(1), operands(2), operands(3))
         end if
      end do
      node = made(top)
   end function substituted

   !> The node for an operation, after the simplifications that are exact.
   recursive integer function emit(self, operation, first, second, third) result(node)
      class(graph), intent(inout) :: self
      integer, value :: operation, first
      integer, intent(in), optional :: second, third
      integer :: a, b, c
      integer, parameter :: most_products = 32  ! a higher power loses more digits than pow does
      real(dp) :: power

      a = first
      b = 0
      c = 0
      if (present(second)) b = second
      if (present(third)) c = third
      if (any(operation == [op_add, op_multiply, op_chain]) .and. b < a) then
         a = b
         b = first
      end if
      node = 0
      select case (operation)
      case (op_add)
         if (a == zero) node = b
      case (op_subtract)
         if (is_constant(a) .and. is_constant(b)) then
            node = constant(self, self%constants(a) - self%constants(b))
         end if
      case (op_multiply, op_chain)
         if (a == one) node = b
         if (a == zero .and. operation == op_chain) node = zero
      case (op_negative)
         if (is_constant(a)) node = constant(self, -self%constants(a))
      case (op_power)
         if (is_constant(b)) then
            power = self%constants(b)
            if (power == 0.5_dp) node = emit(self, op_sqrt, a)
            if (power == aint(power) .and. abs(power) <= most_products) node = &
               whole_power(self, a, int(power))
         end if
      case default
      end select
      if (node == 0) node = shared_node(self, [operation, a, b, c], 0.0_dp)

   contains

      logical function is_constant(k)
         integer, intent(in) :: k
         is_constant = self%nodes(1, k) == op_constant
      end function is_constant

   end function emit

   recursive integer function whole_power(self, base, power) result(node)
      class(graph), intent(inout) :: self
      integer, intent(in) :: base, power

      node = one
      if (power < 0) then
         node = whole_power(self, base, -power)
         node = emit(self, op_divide, one, node)
      else if (power > 0) then
         node = whole_power(self, base, power/2)
         node = emit(self, op_multiply, node, node)
         if (mod(power, 2) == 1) node = emit(self, op_multiply, node, base)
      end if
   end function whole_power

   !> The node for a number.
   integer function constant(self, value)
      class(graph), intent(inout) :: self
      real(dp), intent(in) :: value
      constant = shared_node(self, [op_constant, transfer(value, [0, 0]), 0], value)
   end function constant

   !> The node that has this operation and these operands, which is added if there is none.
   integer function shared_node(self, key, value) result(node)
      class(graph), intent(inout) :: self
      integer, intent(in) :: key(4)
      real(dp), intent(in) :: value
      integer :: slot

      if (self%n_nodes == size(self%constants)) call reserve(self, 2*self%n_nodes)
      slot = slot_of(self, key)
      if (self%table(slot) == 0) then
         self%n_nodes = self%n_nodes + 1
         self%nodes(:, self%n_nodes) = key
         self%constants(self%n_nodes) = value
         self%table(slot) = self%n_nodes
      end if
      node = self%table(slot)
   end function shared_node

   pure integer function slot_of(self, key) result(slot)
      class(graph), intent(in) :: self
      integer, intent(in) :: key(4)
      integer(i8), parameter :: primes(4) = [7919, 15485863, 32452843, 49979687]

      slot = int(modulo(sum(key*primes), size(self%table, kind=i8))) + 1
      do while (self%table(slot) /= 0)
         if (all(self%nodes(:, self%table(slot)) == key)) return
         slot = mod(slot, size(self%table)) + 1
      end do
   end function slot_of

   subroutine reserve(self, capacity)
      class(graph), intent(inout) :: self
      integer, intent(in) :: capacity
      integer, allocatable :: nodes(:, :)
      real(dp), allocatable :: constants(:)
      integer :: k

      allocate (nodes(4, capacity), constants(capacity))
      if (self%n_nodes > 0) then
         nodes(:, :self%n_nodes) = self%nodes
         constants(:self%n_nodes) = self%constants
         deallocate (self%table)
      end if
      call move_alloc(nodes, self%nodes)
      call move_alloc(constants, self%constants)
      allocate (self%table(2*capacity + 1), source=0)
      do k = 1, self%n_nodes
         self%table(slot_of(self, self%nodes(:, k))) = k
      end do
   end subroutine reserve

end module srrfit_graph
