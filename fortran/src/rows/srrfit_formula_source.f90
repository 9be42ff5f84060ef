!> A formula as a source of rows, evaluated a strip at a time in vector registers.
module srrfit_formula_source
   use srrfit_base, only: dp, i8, indices_of, round_up
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_operations, only: op_constant, op_parameter, op_column, operand_count
   use srrfit_shifts, only: shifter
   use srrfit_source, only: row_source, member_map
   implicit none
   private
   public :: formula_source, schedule

   integer, parameter :: longest_strip = 128  ! so that a model's registers stay in the first cache

   !> The nodes that some outputs need, with their registers.
   type :: schedule
      integer :: n_registers = 0
      integer, allocatable :: code(:, :)
      integer, allocatable :: broadcasts(:, :)  !< uniform node and its register
      integer, allocatable :: loads(:, :)  !< data column and its register
      integer, allocatable :: gathers(:, :)  !< slot whose parameter varies by row, and its register
      integer, allocatable :: outputs(:)  !< registers of the value and of each derivative
   end type schedule

   type, extends(row_source) :: formula_source
      integer :: n_moving = 0  !< the first columns, which may have errors
      integer :: strip = 8
      logical, allocatable :: uniform(:)  !< a node that is the same in every row
      integer, allocatable :: uniform_code(:, :)
      real(dp), allocatable :: uniform_values(:, :)
      type(schedule) :: values_only, with_derivatives, with_slopes
   contains
      procedure :: compile, read_from, move_to, plan, fill, tabulate
   end type formula_source

contains

   !> data has a column for each of the formula's, as read_from takes them. The first n_moving of
   !> them can be shifted.
   subroutine compile(self, code, constants, n_parameters, data, members, n_moving)
      class(formula_source), intent(inout) :: self
      integer, intent(in) :: code(:, :), n_parameters
      real(dp), intent(in) :: constants(:)
      real(dp), intent(in), contiguous, target, optional :: data(:, :)
      type(member_map), intent(in), optional :: members
      integer, intent(in), optional :: n_moving

      if (present(n_moving)) self%n_moving = n_moving
      call self%formula%compile(code, constants, n_parameters, self%n_moving)
      self%runs_in_lanes = .true.
      if (present(data)) then
         call self%read_from(data, members)
      else
         call arrange(self)
      end if
   end subroutine compile

   !> Read these columns, which must outlive the source.
   subroutine read_from(self, data, members)
      class(formula_source), intent(inout) :: self
      real(dp), intent(in), contiguous, target :: data(:, :)
      type(member_map), intent(in), optional :: members

      self%data => data
      self%strip = round_up(int(min(max(1_i8, size(data, 1, kind=i8)), int(longest_strip, i8))), 8)
      self%sparse = present(members)
      if (allocated(self%members)) deallocate (self%members)
      if (present(members)) self%members = members
      call arrange(self)
   end subroutine read_from

   !> Find the nodes that are the same in every row, and plan the others.
   subroutine arrange(self)
      type(formula_source), intent(inout) :: self
      integer, allocatable :: computed(:)
      integer :: k, n

      if (allocated(self%columns)) deallocate (self%columns)
      if (allocated(self%uniform)) deallocate (self%uniform, self%uniform_values, self%uniform_code)
      n = self%formula%n_nodes
      allocate (self%uniform(n), self%uniform_values(8, n))
      associate (nodes => self%formula%nodes)
         do k = 1, n
            self%uniform(k) = nodes(1, k) /= op_column .and. &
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
      end associate
      call plan(self, [self%formula%root], self%values_only)
      self%cost = 20*n
      self%scratch_size = self%strip*self%values_only%n_registers
      if (self%n_moving == 0) return
      n = size(self%formula%derivatives) - self%n_moving
      call plan(self, [self%formula%root, self%formula%derivatives(n + 1:)], self%with_slopes)
   end subroutine arrange

   !> Stand at a point, and work out what is the same in every row.
   subroutine move_to(self, point, columns)
      class(formula_source), intent(inout) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      type(kernel_set) :: kernels
      logical :: planned
      integer :: k, j

      planned = allocated(self%columns)
      if (planned .and. .not. self%sparse) then
         planned = size(columns) == size(self%columns)
         if (planned) planned = all(columns == self%columns)
      end if
      call self%stand_at(point, columns)
      if (.not. planned) then
         call plan(self, [self%formula%root, self%formula%derivatives(self%columns)], &
                   self%with_derivatives)
         self%scratch_size = self%strip*max(self%values_only%n_registers, &
                                            self%with_derivatives%n_registers) &
                                               + self%strip*self%with_slopes%n_registers
      end if
      do k = 1, self%formula%root
         if (self%formula%nodes(1, k) /= op_parameter) cycle
         j = self%formula%nodes(2, k)
         if (self%sparse) j = self%members%base(j)
         self%uniform_values(:, k) = point(j)
      end do
      kernels = best_kernels()
      call kernels%execute(size(self%uniform_code, 2), self%uniform_code, 1, size(self%uniform), &
                           self%uniform_values)
   end subroutine move_to

   !> Give each needed node a register, reusing those whose node has been read for the last time.
   subroutine plan(self, outputs, steps)
      class(formula_source), intent(in) :: self
      integer, intent(in) :: outputs(:)
      type(schedule), intent(out) :: steps
      integer, dimension(size(self%uniform)) :: last_use, register, vacant
      logical :: is_input(size(self%uniform))
      integer, allocatable :: uniforms(:), loaded(:), gathered(:), computed(:)
      integer :: k, i, node, operand, n_vacant

      associate (nodes => self%formula%nodes)
         is_input = self%uniform .or. nodes(1, :size(is_input)) == op_column &
            .or. nodes(1, :size(is_input)) == op_parameter
         last_use = 0
         last_use(outputs) = huge(k)
         do k = size(last_use), 1, -1
            if (last_use(k) == 0 .or. is_input(k)) cycle
            do i = 2, operand_count(nodes(1, k)) + 1
               last_use(nodes(i, k)) = max(k, last_use(nodes(i, k)))
            end do
         end do
         uniforms = indices_of(last_use > 0 .and. self%uniform)
         loaded = indices_of(last_use > 0 .and. is_input .and. .not. self%uniform)
         computed = indices_of(last_use > 0 .and. .not. is_input)
         steps%n_registers = size(uniforms) + size(loaded)
         register([uniforms, loaded]) = [(k, k=1, steps%n_registers)]
         allocate (steps%code(5, size(computed)), source=1)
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
            steps%code(1, k) = nodes(1, node)
            steps%code(5, k) = register(node)
            do i = 2, operand_count(nodes(1, node)) + 1
               operand = nodes(i, node)
               steps%code(i, k) = register(operand)
               if (is_input(operand) .or. last_use(operand) /= node) cycle
               last_use(operand) = 0
               n_vacant = n_vacant + 1
               vacant(n_vacant) = register(operand)
            end do
         end do
         steps%broadcasts = reshape([uniforms, register(uniforms)], [size(uniforms), 2])
         gathered = pack(loaded, nodes(1, loaded) == op_parameter)
         loaded = pack(loaded, nodes(1, loaded) == op_column)
         steps%loads = reshape([nodes(2, loaded), register(loaded)], [size(loaded), 2])
         steps%gathers = reshape([nodes(2, gathered), register(gathered)], [size(gathered), 2])
      end associate
      steps%outputs = register(outputs)
   end subroutine plan

   !> Run the formula for these rows.
   subroutine fill(self, first, weights, values, scratch, fresh, block)
      class(formula_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)

      if (associated(self%errors%sigma_x)) then
         call fill_shifted(self, first, weights, values, scratch, fresh, block)
      else if (present(block)) then
         call run(self, self%with_derivatives, first, weights, values, scratch, fresh, block)
      else
         call run(self, self%values_only, first, weights, values, scratch, fresh)
      end if
   end subroutine fill

   subroutine fill_shifted(self, first, weights, values, scratch, fresh, block)
      type(formula_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)
      real(dp), allocatable :: slopes(:, :), rows(:, :)
      real(dp) :: ones(longest_strip), model(longest_strip), sigma(longest_strip)
      type(shifter) :: shifts
      logical :: begun
      integer(i8) :: low, high
      integer :: done, n, k

      ones = 1
      begun = .not. fresh
      k = size(self%errors%sigma_x, 2)
      if (present(block)) allocate (rows(self%strip, size(self%columns)))
      do done = 0, size(values) - 1, self%strip
         n = min(self%strip, size(values) - done)
         low = first + done
         high = low + n - 1
         if (size(self%errors%sigma) == 1) sigma = self%errors%sigma(1)
         if (size(self%errors%sigma) > 1) sigma(:n) = self%errors%sigma(low:high)
         call shifts%begin(self%data(low:high, :k), self%errors%sigma_x(low:high, :), &
                           self%errors%y(low:high), sigma(:n))
         slopes = shifts%probe
         do while (.not. shifts%finished)
            call run(self, self%with_slopes, low, ones, model(:n), scratch, .not. begun, slopes, &
               shifts%probe)
            call shifts%tell(model(:n), slopes)
            begun = .true.
         end do
         values(done + 1:done + n) = shifts%stand_in
         if (associated(self%errors%residuals)) then
            self%errors%residuals(low:high, :k) = self%data(low:high, :k) - shifts%probe
            self%errors%residuals(low:high, k + 1) = shifts%residuals
         end if
         if (.not. present(block)) cycle
         call run(self, self%with_derivatives, low, weights(done + 1:done + n)*shifts%scales, &
            model(:n), &
                  scratch(self%strip*self%with_slopes%n_registers + 1:), fresh .and. done == 0, &
                     rows, shifts%probe)
         block(done + 1:done + n, :size(rows, 2)) = rows(:n, :)
      end do
   end subroutine fill_shifted

   !> x takes the place of the first columns, for a single strip.
   subroutine run(self, steps, first, weights, values, registers, fresh, block, x)
      type(formula_source), intent(in) :: self
      type(schedule), intent(in) :: steps
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout) :: registers(self%strip, steps%n_registers)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)
      real(dp), intent(in), contiguous, optional :: x(:, :)
      integer(i8) :: starts(size(steps%outputs) - 1)
      type(kernel_set) :: kernels
      integer :: done, n, k, members(longest_strip)

      kernels = best_kernels()
      starts = (steps%outputs(2:) - 1_i8)*self%strip + 1
      if (fresh) then
         do k = 1, size(steps%broadcasts, 1)
            call kernels%fill_register(1, self%strip, &
                                       self%uniform_values(:, steps%broadcasts(k, 1)), &
                                       registers(:, steps%broadcasts(k, 2)))
         end do
      end if
      do done = 0, size(values) - 1, self%strip
         n = min(self%strip, size(values) - done)
         do k = 1, size(steps%loads, 1)
            if (present(x)) then
               if (steps%loads(k, 1) <= size(x, 2)) then
                  call kernels%fill_register(n, self%strip, x(:, steps%loads(k, 1)), registers(:, &
                     steps%loads(k, 2)))
                  cycle
               end if
            end if
            call kernels%fill_register(n, self%strip, self%data(first + done:, steps%loads(k, 1)), &
                                       registers(:, steps%loads(k, 2)))
         end do
         do k = 1, size(steps%gathers, 1)
            call self%members%in_rows(steps%gathers(k, 1), first + done, members(:n))
            members(n + 1:self%strip) = members(n)
            registers(:, steps%gathers(k, 2)) = self%point(members(:self%strip))
         end do
         call kernels%execute(size(steps%code, 2), steps%code, self%strip/8, steps%n_registers, &
                              registers)
         values(done + 1:done + n) = registers(:n, steps%outputs(1))
         if (present(block) .and. size(starts) > 0) call unload(size(block, 1), size(block, 2), &
            block)
      end do

   contains

      subroutine unload(ld, columns, rows)
         integer, intent(in) :: ld, columns
         real(dp), intent(inout) :: rows(ld, columns)
         call kernels%load(n, size(starts), ld, size(registers, kind=i8), registers, starts, 1_i8, &
                           weights(done + 1:), rows(done + 1, 1))
      end subroutine unload

   end subroutine run

   !> The values in every row, with a column of the Jacobian for each of columns, or slot.
   subroutine tabulate(self, point, columns, values, jacobian)
      class(formula_source), intent(inout) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(out), contiguous, optional :: jacobian(:, :)
      real(dp), allocatable :: scratch(:), block(:, :), ones(:)
      integer(i8) :: first, last

      call self%move_to(point, columns)
      allocate (scratch(self%scratch_size), block(self%strip, size(self%columns)))
      allocate (ones(self%strip), source=1.0_dp)
      do first = 1, size(values, kind=i8), self%strip
         last = min(size(values, kind=i8), first + self%strip - 1)
         if (present(jacobian)) then
            call self%fill(first, ones, values(first:last), scratch, first == 1, block)
            jacobian(first:last, :) = block(:last - first + 1, :)
         else
            call self%fill(first, ones, values(first:last), scratch, first == 1)
         end if
      end do
   end subroutine tabulate

end module srrfit_formula_source
