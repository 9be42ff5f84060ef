!> A formula that is evaluated a strip of rows at a time, in vector registers.
module srrfit_strips
   use srrfit_base, only: dp, i8, nan, indices_of
   use srrfit_interpreter, only: interpreter
   use srrfit_kernels, only: best_kernels
   ! allow(use-all)
   use srrfit_operations
   use srrfit_schedule, only: schedule, plan_steps => plan, plan_bodies
   use srrfit_source, only: row_source
   implicit none
   private
   public :: strip_source, row_schedule

   !> So that a model's registers stay in the first cache.
   integer, parameter, public :: longest_strip = 128

   !> Each of these lists some inputs, with their registers beside them.
   type, extends(schedule) :: row_schedule
      integer, allocatable :: broadcasts(:, :)  !< uniform nodes
      integer, allocatable :: loads(:, :)  !< data columns
      integer, allocatable :: gathers(:, :)  !< slots whose parameter varies by row
      integer, allocatable :: fetches(:, :)  !< nodes that are stored
   end type row_schedule

   type, abstract, extends(row_source) :: strip_source
      integer :: strip = 8
      logical, allocatable :: uniform(:)  !< a node that is the same in every row
      integer, allocatable :: uniform_code(:, :)
      real(dp), allocatable :: uniform_values(:, :)
      type(interpreter) :: machine
   contains
      procedure :: classify, plan, spread_point, broadcast, work_out, rows_of, rows_a_plane
   end type strip_source

contains

   !> Find the nodes that are the same in every row, and plan the roots and the integrals.
   subroutine classify(self)
      class(strip_source), intent(inout) :: self
      integer, allocatable :: computed(:)
      integer :: k, n

      if (allocated(self%uniform)) deallocate (self%uniform, self%uniform_values, self%uniform_code)
      n = self%formula%n_nodes
      allocate (self%uniform(n), self%uniform_values(8, n))
      associate (nodes => self%formula%nodes, machine => self%machine)
         do k = 1, n
            self%uniform(k) = nodes(1, k) /= op_column .and. is_elementary(nodes(1, k)) .and. &
                              all(self%uniform(nodes(2:operand_count(nodes(1, k)) + 1, k)))
            if (nodes(1, k) == op_parameter .and. self%sparse) then
               self%uniform(k) = self%members%index(nodes(2, k)) == 0
            end if
            if (nodes(1, k) == op_constant) self%uniform_values(:, k) = self%formula%constants(k)
         end do
         computed = indices_of(self%uniform .and. nodes(1, :n) > op_column)
         allocate (self%uniform_code(5, size(computed)))
         self%uniform_code(:4, :) = max(1, nodes(:, computed))
         self%uniform_code(5, :) = computed
         if (allocated(machine%bodies)) return
         machine%kernels = best_kernels()
         call plan_bodies(self%formula, machine%bodies)
         allocate (machine%variables(size(machine%bodies)), source=0)
         do k = 1, size(machine%bodies)
            if (is_closing(nodes(1, k))) machine%variables(k) = &
               findloc(machine%bodies(k)%inputs, nodes(3, k), dim=1)
         end do
      end associate
   end subroutine classify

   !> The steps that give these nodes in a strip.
   subroutine plan(self, outputs, steps)
      class(strip_source), intent(in) :: self
      integer, intent(in) :: outputs(:)
      type(row_schedule), intent(out) :: steps

      associate (operations => self%formula%nodes(1, :size(self%uniform)))
         call plan_steps(self%formula, self%uniform .or. operations <= op_column .or. &
                         is_stored(operations), outputs, self%machine%bodies, steps%schedule)
      end associate
      associate (inputs => steps%inputs, nodes => self%formula%nodes)
         call list(self%uniform(inputs), inputs, steps%broadcasts)
         call list(nodes(1, inputs) == op_column, nodes(2, inputs), steps%loads)
         call list(nodes(1, inputs) == op_parameter .and. .not. self%uniform(inputs), &
                   nodes(2, inputs), steps%gathers)
         call list(is_stored(nodes(1, inputs)), inputs, steps%fetches)
      end associate

   contains

      pure subroutine list(chosen, what, table)
         logical, intent(in) :: chosen(:)
         integer, intent(in) :: what(:)
         integer, allocatable, intent(out) :: table(:, :)

         allocate (table(count(chosen), 2))
         table(:, 2) = indices_of(chosen)
         table(:, 1) = what(table(:, 2))
      end subroutine list

   end subroutine plan

   !> Work out what is the same in every row, where the source now stands.
   subroutine spread_point(self)
      class(strip_source), intent(inout) :: self
      integer :: k, j

      do k = 1, self%formula%root
         if (self%formula%nodes(1, k) /= op_parameter) cycle
         j = self%formula%nodes(2, k)
         if (self%sparse) j = self%members%base(j)
         self%uniform_values(:, k) = self%point(j)
      end do
      call self%machine%kernels%execute(size(self%uniform_code, 2), self%uniform_code, 1, &
                                        size(self%uniform), self%uniform_values)
   end subroutine spread_point

   !> The rows for each response.
   pure integer(i8) function rows_a_plane(self)
      class(strip_source), intent(in) :: self
      rows_a_plane = size(self%data, 1, kind=i8)/self%formula%n_planes
   end function rows_a_plane

   !> Fill the registers that no strip changes.
   subroutine broadcast(self, steps, width, registers)
      class(strip_source), intent(in) :: self
      type(row_schedule), intent(in) :: steps
      integer, intent(in) :: width
      real(dp), intent(inout) :: registers(width, steps%n_registers)
      integer :: k

      do k = 1, size(steps%broadcasts, 1)
         call self%machine%kernels%fill_register(1, width, &
            self%uniform_values(:, steps%broadcasts(k, 1)), registers(:, steps%broadcasts(k, 2)))
      end do
   end subroutine broadcast

   !> Run the steps for n rows from the first on. Any x takes the place of the first columns.
   recursive subroutine work_out(self, steps, first, n, width, registers, x)
      class(strip_source), intent(in) :: self
      type(row_schedule), intent(in) :: steps
      integer(i8), intent(in) :: first
      integer, intent(in) :: n, width
      real(dp), intent(inout) :: registers(width, steps%n_registers)
      real(dp), intent(in), contiguous, optional :: x(:, :)
      integer :: k, members(longest_strip)

      associate (kernels => self%machine%kernels)
         do k = 1, size(steps%loads, 1)
            associate (column => steps%loads(k, 1), register => steps%loads(k, 2))
               if (present(x)) then
                  if (column <= size(x, 2)) then
                     call kernels%fill_register(n, width, x(:, column), registers(:, register))
                     cycle
                  end if
               end if
               call kernels%fill_register(n, width, self%data(first:, column), registers(:, &
                  register))
            end associate
         end do
      end associate
      do k = 1, size(steps%gathers, 1)
         call self%members%in_rows(steps%gathers(k, 1), first, members(:n))
         members(n + 1:width) = members(n)
         registers(:, steps%gathers(k, 2)) = self%point(members(:width))
      end do
      do k = 1, size(steps%fetches, 1)
         call fetch(self%machine%stores(steps%fetches(k, 1))%values, registers(:, steps%fetches(k, &
            2)))
      end do
      call self%machine%perform(steps%schedule, width, n, registers)

   contains

      !> What is stored for one plane holds for all.
      subroutine fetch(values, register)
         real(dp), intent(in), contiguous :: values(:)
         real(dp), intent(out) :: register(width)
         integer :: i

         if (first + n - 1 <= size(values, kind=i8)) then
            call self%machine%kernels%fill_register(n, width, values(first:), register)
         else if (size(values, kind=i8) == self%rows_a_plane() .and. size(values) > 0) then
            register = values([(1 + mod(first + i - 2, size(values, kind=i8)), i=1, width)])
         else
            register = nan
         end if
      end subroutine fetch

   end subroutine work_out

   !> The outputs of the steps, as columns, for the rows from first on.
   recursive subroutine rows_of(self, steps, first, table)
      class(strip_source), intent(in) :: self
      type(row_schedule), intent(in) :: steps
      integer(i8), intent(in) :: first
      real(dp), intent(out) :: table(:, :)
      real(dp), allocatable :: registers(:, :)
      integer :: done, n, width

      width = min(longest_strip, 8*((size(table, 1) + 7)/8))
      if (width == 0) return
      allocate (registers(width, steps%n_registers))
      call self%broadcast(steps, width, registers)
      do done = 0, size(table, 1) - 1, width
         n = min(width, size(table, 1) - done)
         call self%work_out(steps, first + done, n, width, registers)
         table(done + 1:done + n, :) = registers(:n, steps%outputs)
      end do
   end subroutine rows_of

end module srrfit_strips
