!> Runs a schedule on registers. The kernels do the elementary steps, and this does the others:
!> roots, integrals, and looking up a table.
module srrfit_interpreter
   use srrfit_base, only: dp, nan, round_up
   use srrfit_convolution, only: spectrum
   use srrfit_kernels, only: kernel_set
   use srrfit_operations, only: op_root, op_integral, op_interp
   use srrfit_quadrature, only: quadrature, panel_points
   use srrfit_roots, only: root_finder
   use srrfit_schedule, only: schedule
   implicit none
   private
   public :: interpreter, store

   !> The values of a node in all its rows. Those of a lookup are its table, in the order of x.
   type :: store
      real(dp), allocatable :: values(:), x(:)
      type(spectrum) :: transformed
      logical :: is_current = .false.
   end type store

   !> Its arrays have an element for each node, if any node needs one.
   type :: interpreter
      type(kernel_set) :: kernels
      type(schedule), allocatable :: bodies(:)
      integer, allocatable :: variables(:)  !< the register of each body's variable, or 0
      type(store), allocatable :: stores(:)
   contains
      procedure :: perform, perform_step
   end type interpreter

contains

   !> The inputs must be in their registers. Only the first n rows of each are sure to be worked
   !> out.
   recursive subroutine perform(self, steps, width, n, registers)
      class(interpreter), intent(in) :: self
      type(schedule), intent(in) :: steps
      integer, intent(in) :: width, n
      real(dp), intent(inout) :: registers(width, steps%n_registers)
      integer :: k, first, last

      first = 1
      do k = 1, size(steps%specials) + 1
         last = size(steps%code, 2)
         if (k <= size(steps%specials)) last = steps%specials(k) - 1
         if (last >= first) call self%kernels%execute(last - first + 1, steps%code(:, first:last), &
                                                      width/8, steps%n_registers, registers)
         if (k <= size(steps%specials)) call self%perform_step(steps, last + 1, width, n, registers)
         first = last + 2
      end do
   end subroutine perform

   !> Step k alone.
   recursive subroutine perform_step(self, steps, k, width, n, registers)
      class(interpreter), intent(in) :: self
      type(schedule), intent(in) :: steps
      integer, intent(in) :: k, width, n
      real(dp), intent(inout) :: registers(width, steps%n_registers)
      real(dp), allocatable :: given(:, :)
      integer :: last

      associate (operation => steps%code(1, k), a => steps%code(2, k), node => steps%code(3, k), &
                 to => steps%code(5, k))
         if (operation == op_root .or. operation == op_integral) then
            given = registers(:n, steps%handed(a:a + size(self%bodies(node)%inputs) + 1))
            last = merge(1, n, is_one_row(given))
            if (operation == op_root) call find_roots(self, node, given(:last, :), &
               registers(:last, to))
            if (operation /= op_root) call integrate(self, node, given(:last, :), registers(:last, &
               to))
         else if (any(steps%specials == k)) then
            last = n
            call look_up(self%stores(node)%x, self%stores(node)%values, operation == op_interp, &
                         registers(:n, a), registers(:n, to))
         else
            last = width
            call self%kernels%execute(1, steps%code(:, k), width/8, steps%n_registers, registers)
         end if
         registers(last + 1:, to) = registers(last, to)
      end associate
   end subroutine perform_step

   !> Whether all the rows are alike, as they are for an integral that normalises a curve.
   pure logical function is_one_row(given)
      real(dp), intent(in) :: given(:, :)
      integer :: i

      is_one_row = .true.
      do i = 2, size(given, 1)
         is_one_row = all(given(i, :) == given(1, :))
         if (.not. is_one_row) return
      end do
   end function is_one_row

   !> given has the two limits, and then the inputs of the body.
   recursive subroutine find_roots(self, node, given, roots)
      type(interpreter), intent(in) :: self
      integer, intent(in) :: node
      real(dp), intent(in) :: given(:, :)
      real(dp), intent(out) :: roots(:)
      real(dp), allocatable :: registers(:, :)
      type(root_finder) :: finder

      associate (body => self%bodies(node), n => size(roots))
         allocate (registers(round_up(n, 8), body%n_registers), source=1.0_dp)
         registers(:n, :size(body%inputs)) = given(:, 3:)
         call finder%begin(given(:, 1), given(:, 2))
         do while (.not. finder%finished)
            if (self%variables(node) > 0) registers(:n, self%variables(node)) = finder%probe
            call self%perform(body, size(registers, 1), n, registers)
            call finder%tell(registers(:n, body%outputs(1)))
         end do
      end associate
      roots = finder%probe
   end subroutine find_roots

   recursive subroutine integrate(self, node, given, integrals)
      type(interpreter), intent(in) :: self
      integer, intent(in) :: node
      real(dp), intent(in) :: given(:, :)
      real(dp), intent(out) :: integrals(:)
      integer, parameter :: at_a_time = 5  ! panels, which about fill a strip
      real(dp), allocatable :: registers(:, :, :), values(:, :)
      type(quadrature) :: rule
      integer :: first, n, j, k

      associate (body => self%bodies(node))
         allocate (registers(panel_points, at_a_time, body%n_registers), source=1.0_dp)
         call rule%begin(given(:, 1), given(:, 2))
         do while (.not. rule%finished)
            values = rule%probe
            do first = 0, size(rule%rows) - 1, at_a_time
               n = min(at_a_time, size(rule%rows) - first)
               do j = 1, size(body%inputs)
                  do k = 1, n
                     if (j == self%variables(node)) registers(:, k, j) = rule%probe(:, first + k)
                     if (j /= self%variables(node)) registers(:, k, j) = given(rule%rows(first + &
                        k), j + 2)
                  end do
               end do
               call self%perform(body, panel_points*at_a_time, panel_points*n, registers)
               values(:, first + 1:first + n) = registers(:, :n, body%outputs(1))
            end do
            call rule%tell(values)
         end do
      end associate
      integrals = rule%results
   end subroutine integrate

   !> Linear interpolation, or its slope. Beyond the table it keeps the value at the end.
   pure subroutine look_up(xp, fp, wants_value, x, found)
      real(dp), intent(in) :: xp(:), fp(:), x(:)
      logical, intent(in) :: wants_value
      real(dp), intent(out) :: found(:)
      integer :: i, low, high, middle

      low = 1
      do i = 1, size(x)
         if (x(i) /= x(i) .or. size(xp) == 0) then
            found(i) = nan
         else if (x(i) < xp(1) .or. x(i) >= xp(size(xp))) then
            found(i) = merge(fp(merge(1, size(xp), x(i) < xp(1))), 0.0_dp, wants_value)
         else
            if (x(i) < xp(low)) low = 1
            high = min(low + 2, size(xp))  ! since x often rises with the table
            if (x(i) >= xp(high)) high = size(xp)
            do while (high - low > 1)
               middle = low + (high - low)/2
               if (x(i) >= xp(middle)) low = middle
               if (x(i) < xp(middle)) high = middle
            end do
            found(i) = (fp(high) - fp(low))/(xp(high) - xp(low))
            if (wants_value) found(i) = fp(low) + found(i)*(x(i) - xp(low))
         end if
      end do
   end subroutine look_up

end module srrfit_interpreter
