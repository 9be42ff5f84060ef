!> The order in which some nodes of a graph are worked out, and their registers.
module srrfit_schedule
   use srrfit_base, only: indices_of
   use srrfit_graph, only: graph, inside
   use srrfit_operations, only: operand_count, is_closing, is_lookup, op_along
   implicit none
   private
   public :: schedule, plan, plan_bodies

   !> A step is an operation, three operand registers and a result register. A lookup has its node
   !> for its second operand. So has a root or an integral, whose first is a place in handed.
   type :: schedule
      integer :: n_registers = 0
      integer, allocatable :: code(:, :)
      integer, allocatable :: inputs(:)  !< the nodes that the first registers must be given
      integer, allocatable :: outputs(:)  !< registers
      integer, allocatable :: specials(:)  !< the steps that are not elementary
      !> For each root or integral, the registers of its limits and of the inputs of its body.
      integer, allocatable :: handed(:)
   end type schedule

contains

   !> For each root or integral: the steps of its expression that follow its variable.
   subroutine plan_bodies(model, bodies)
      class(graph), intent(in) :: model
      type(schedule), allocatable, intent(out) :: bodies(:)
      type(schedule) :: body
      logical, allocatable :: is_input(:)
      integer :: k

      allocate (bodies(merge(model%n_nodes, 0, any(is_closing(model%nodes(1, :model%n_nodes))))))
      do k = 1, size(bodies)
         if (.not. is_closing(model%nodes(1, k))) cycle
         is_input = .not. inside(model, model%nodes(3:3, k), k)
         is_input(model%nodes(3, k)) = .true.
         call plan(model, is_input, model%nodes(2:2, k), bodies, body)
         bodies(k) = body
      end do
   end subroutine plan_bodies

   !> The nodes that a root or an integral reads. Its lower limit stands in for its variable.
   pure function handed_to(model, bodies, k) result(reads)
      class(graph), intent(in) :: model
      type(schedule), intent(in) :: bodies(:)
      integer, intent(in) :: k
      integer, allocatable :: reads(:)

      associate (variable => model%nodes(3, k))
         reads = [model%nodes(2:3, variable), &
                  merge(model%nodes(2, variable), bodies(k)%inputs, bodies(k)%inputs == variable)]
      end associate
   end function handed_to

   !> Give each needed node a register, reusing those whose node has been read for the last time.
   subroutine plan(model, is_input, outputs, bodies, steps)
      class(graph), intent(in) :: model
      logical, intent(in) :: is_input(:)
      integer, intent(in) :: outputs(:)
      type(schedule), intent(in) :: bodies(:)
      type(schedule), intent(out) :: steps
      integer, dimension(size(is_input)) :: last_use, register, vacant
      integer, allocatable :: computed(:)
      integer :: k, node, n_vacant

      last_use = 0
      do k = 1, size(outputs)
         last_use(outputs(k)) = huge(k)
      end do
      do node = size(last_use), 1, -1
         if (last_use(node) == 0 .or. is_input(node)) cycle
         if (is_closing(model%nodes(1, node))) then
            call note_uses(handed_to(model, bodies, node))
         else
            call note_uses(model%nodes(2:n_read() + 1, node))
         end if
      end do
      steps%inputs = indices_of(last_use > 0 .and. is_input)
      computed = indices_of(last_use > 0 .and. .not. is_input)
      steps%n_registers = size(steps%inputs)
      register(steps%inputs) = [(k, k=1, steps%n_registers)]
      allocate (steps%code(5, size(computed)), source=1)
      allocate (steps%handed(0))
      n_vacant = 0
      do k = 1, size(computed)
         node = computed(k)
         if (n_vacant == 0) then
            steps%n_registers = steps%n_registers + 1
            register(node) = steps%n_registers
         else
            register(node) = vacant(n_vacant)
            n_vacant = n_vacant - 1
         end if
         steps%code(1, k) = model%nodes(1, node)
         steps%code(5, k) = register(node)
         if (is_closing(model%nodes(1, node))) then
            steps%code(2:3, k) = [size(steps%handed) + 1, node]
            steps%handed = [steps%handed, register(handed_to(model, bodies, node))]
            call release(handed_to(model, bodies, node))
         else
            steps%code(2:n_read() + 1, k) = register(model%nodes(2:n_read() + 1, node))
            if (is_lookup(model%nodes(1, node))) steps%code(3, k) = node
            call release(model%nodes(2:n_read() + 1, node))
         end if
      end do
      steps%specials = indices_of(is_closing(steps%code(1, :)) .or. is_lookup(steps%code(1, :)))
      steps%outputs = register(outputs)

   contains

      pure integer function n_read()
         n_read = operand_count(model%nodes(1, node))
         if (is_lookup(model%nodes(1, node)) .or. model%nodes(1, node) == op_along) n_read = 1
      end function n_read

      subroutine note_uses(operands)
         integer, intent(in) :: operands(:)
         integer :: i

         do i = 1, size(operands)
            last_use(operands(i)) = max(node, last_use(operands(i)))
         end do
      end subroutine note_uses

      subroutine release(operands)
         integer, intent(in) :: operands(:)
         integer :: i

         do i = 1, size(operands)
            if (is_input(operands(i)) .or. last_use(operands(i)) /= node) cycle
            last_use(operands(i)) = 0
            n_vacant = n_vacant + 1
            vacant(n_vacant) = register(operands(i))
         end do
      end subroutine release

   end subroutine plan

end module srrfit_schedule
