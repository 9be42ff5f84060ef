!> A formula as a source of rows.
module srrfit_formula_source
   use srrfit_base, only: dp, i8, round_up
   use srrfit_operations, only: is_elementary, is_closing, op_integral
   use srrfit_shifts, only: shifter, x_errors
   use srrfit_source, only: member_map
   use srrfit_stages, only: stages
   use srrfit_strips, only: strip_source, row_schedule, longest_strip
   implicit none
   private
   public :: formula_source

   !> Relative to the model: the errors that its integrals and its rate equations may have.
   real(dp), parameter :: error_of_integrals = 1e-12_dp, error_of_solutions = 1e-9_dp

   type, extends(strip_source) :: formula_source
      integer :: n_moving = 0  !< the first columns, which may have errors
      type(row_schedule) :: values_only, with_derivatives, with_slopes
      type(stages), allocatable :: staged  !< unless every operation is elementary
   contains
      procedure :: compile, read_from, move_to, fill, tabulate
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
      if (allocated(self%machine%bodies)) deallocate (self%machine%bodies, self%machine%variables)
      associate (operations => self%formula%nodes(1, :self%formula%root))
         self%runs_in_lanes = all(is_elementary(operations))
         if (any(operations == op_integral)) self%value_noise = error_of_integrals
         if (allocated(self%formula%rates)) self%value_noise = error_of_solutions
      end associate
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

   subroutine arrange(self)
      type(formula_source), intent(inout) :: self
      integer, parameter :: cost_of_a_node = 20, nodes_in_a_closing = 100
      integer :: n

      if (allocated(self%columns)) deallocate (self%columns)
      call self%classify()
      self%cost = cost_of_a_node*self%formula%n_nodes
      if (.not. self%runs_in_lanes) then
         if (.not. allocated(self%staged)) allocate (self%staged)
         call self%staged%begin(self)
         if (any(is_closing(self%formula%nodes(1, :self%formula%root)))) then
            self%cost = int(min(real(self%cost, dp)*nodes_in_a_closing, 1e8_dp))
         end if
      end if
      call self%plan([self%formula%root], self%values_only)
      self%scratch_size = self%strip*self%values_only%n_registers
      if (self%n_moving == 0) return
      n = size(self%formula%derivatives) - self%n_moving
      call self%plan([self%formula%root, self%formula%derivatives(n + 1:)], self%with_slopes)
   end subroutine arrange

   !> Stand at a point, and work out all that the rows share.
   recursive subroutine move_to(self, point, columns)
      class(formula_source), intent(inout) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      logical :: planned

      planned = allocated(self%columns)
      if (planned .and. .not. self%sparse) then
         planned = size(columns) == size(self%columns)
         if (planned) planned = all(columns == self%columns)
      end if
      call self%stand_at(point, columns)
      if (.not. planned) then
         associate (outputs => [self%formula%root, self%formula%derivatives(self%columns)], &
                    all_slopes => self%formula%derivatives)
            call self%plan(outputs, self%with_derivatives)
            if (allocated(self%staged)) call self%staged%choose(self, &
               [outputs, all_slopes(size(all_slopes) - self%n_moving + 1:)])
         end associate
         self%scratch_size = self%strip*(self%with_slopes%n_registers + &
                             max(self%values_only%n_registers, self%with_derivatives%n_registers))
      end if
      call self%spread_point()
      if (allocated(self%staged)) call self%staged%work_out(self)
   end subroutine move_to

   !> Run the formula for these rows.
   recursive subroutine fill(self, first, weights, values, scratch, fresh, block)
      class(formula_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)

      if (.not. associated(self%errors%sigma_x)) then
         if (present(block)) then
            call run(self, self%with_derivatives, first, weights, values, scratch, fresh, block)
         else
            call run(self, self%values_only, first, weights, values, scratch, fresh)
         end if
      else if (self%errors%is_joint() .or. allocated(self%formula%rates)) then
         call fill_jointly(self, first, weights, values, block)
      else
         call fill_shifted(self, first, weights, values, scratch, fresh, block)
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

   !> With errors in x, where a datum's rows are in several planes or its x is a time of rate
   !> equations. A copy of the source reads the data at their shifted x.
   recursive subroutine fill_jointly(self, first, weights, values, block)
      type(formula_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in) :: weights(:)
      real(dp), intent(out) :: values(:)
      real(dp), intent(inout), optional :: block(:, :)
      real(dp), allocatable, target :: x(:, :), table(:, :)
      integer, allocatable, target :: codes(:, :)
      integer(i8), allocatable :: rows(:)
      integer, allocatable :: own(:)
      type(formula_source) :: copy
      type(shifter) :: shifts
      integer :: k, j

      call self%errors%rows_sharing(first, size(values), rows, own)
      k = size(self%errors%sigma_x, 2)
      x = self%data(rows, :)
      copy = self
      copy%data => x
      copy%errors = x_errors()
      if (self%sparse) then
         codes = self%members%codes(rows, :)
         copy%members%codes => codes
      end if
      call shifts%begin_rows(self%errors, rows, x(:, :k))
      allocate (table(size(rows), 1 + k))
      do while (.not. shifts%finished)
         call stand_at_probe()
         call copy%rows_of(copy%with_slopes, 1_i8, table)
         call shifts%tell(table(:, 1), table(:, 2:))
      end do
      values = shifts%stand_in(own)
      if (associated(self%errors%residuals)) then
         self%errors%residuals(rows(own), :k) = self%data(rows(own), :k) - shifts%probe(own, :)
         self%errors%residuals(rows(own), k + 1) = shifts%residuals(own)
      end if
      if (.not. present(block)) return
      call stand_at_probe()
      deallocate (table)
      allocate (table(size(rows), 0:size(self%columns)))
      call copy%rows_of(copy%with_derivatives, 1_i8, table)
      call shifts%to_stand_in(table(:, 1:))
      do j = 1, size(self%columns)
         block(:size(values), j) = weights*table(own, j)
      end do

   contains

      subroutine stand_at_probe()
         x(:, :k) = shifts%probe
         if (.not. allocated(copy%formula%rates)) return
         call copy%staged%forget(copy)
         call copy%staged%work_out(copy)
      end subroutine stand_at_probe

   end subroutine fill_jointly

   !> x takes the place of the first columns, for a single strip.
   subroutine run(self, steps, first, weights, values, registers, fresh, block, x)
      type(formula_source), intent(in) :: self
      type(row_schedule), intent(in) :: steps
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout) :: registers(self%strip, steps%n_registers)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)
      real(dp), intent(in), contiguous, optional :: x(:, :)
      integer(i8) :: starts(size(steps%outputs) - 1)
      integer :: done, n

      starts = (steps%outputs(2:) - 1_i8)*self%strip + 1
      if (fresh) call self%broadcast(steps, self%strip, registers)
      do done = 0, size(values) - 1, self%strip
         n = min(self%strip, size(values) - done)
         call self%work_out(steps, first + done, n, self%strip, registers, x)
         values(done + 1:done + n) = registers(:n, steps%outputs(1))
         if (present(block) .and. size(starts) > 0) call unload(size(block, 1), size(block, 2), &
            block)
      end do

   contains

      subroutine unload(ld, columns, rows)
         integer, intent(in) :: ld, columns
         real(dp), intent(inout) :: rows(ld, columns)
         call self%machine%kernels%load(n, size(starts), ld, size(registers, kind=i8), registers, &
                                        starts, 1_i8, weights(done + 1:), rows(done + 1, 1))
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
