!> A formula as a graph of operations, extended by the operations that give its exact derivatives.
!> Equal subexpressions are one node, and a derivative that is zero has none.
module srrfit_formula
   use srrfit_base, only: dp, i8, pi
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: formula

   type :: formula
      integer :: n_nodes = 0, n_parameters = 0
      integer, allocatable :: nodes(:, :)  !< operation and three operands, which come earlier
      real(dp), allocatable :: constants(:)  !< the value of each node that is a constant
      integer :: root = 0
      integer, allocatable :: derivatives(:)  !< the node for each parameter
      integer, allocatable, private :: table(:)  ! open hash table of the nodes
   contains
      procedure :: compile, is_linear_in, linear_subset, backgrounds, uses_any, iterates, is_same, &
         parameters_used, parameters_under, scales_among
   end type formula

   integer, parameter :: zero = 1, one = 2  ! the first two nodes

contains

   !> code lists operations with their operands, counted from 0; the last is the result.
   !> The derivatives by the first n_moving columns follow those by the parameters.
   subroutine compile(self, code, constants, n_parameters, n_moving)
      class(formula), intent(out) :: self
      integer, intent(in), optional :: n_moving
      integer, intent(in) :: code(:, :), n_parameters
      real(dp), intent(in) :: constants(:)
      integer :: node(0:size(code, 2) - 1), operands(3), k, n

      call reserve(self, 4*size(code, 2) + 8)
      k = constant(self, 0.0_dp)
      k = constant(self, 1.0_dp)
      do k = 1, size(code, 2)
         n = operand_count(code(1, k))
         operands = 0
         operands(:n) = node(code(2:n + 1, k))
         if (code(1, k) == op_constant) then
            node(k - 1) = constant(self, constants(code(2, k) + 1))
         else if (n == 0) then
            node(k - 1) = shared_node(self, [code(1, k), code(2, k) + 1, 0, 0], 0.0_dp)
         else
            node(k - 1) = emit(self, code(1, k), operands(1), operands(2), operands(3))
         end if
      end do
      self%root = node(ubound(node, 1))
      self%n_parameters = n_parameters
      n = 0
      if (present(n_moving)) n = n_moving
      call differentiate(self, n_parameters, n)
      deallocate (self%table)
   end subroutine compile

   !> Whether the formula is linear in the chosen parameters together, whatever the others are.
   pure logical function is_linear_in(self, chosen)
      class(formula), intent(in) :: self
      logical, intent(in) :: chosen(:)
      integer :: degree(0:self%root)

      degree = degrees_in(self, chosen)
      is_linear_in = degree(self%root) < 2
   end function is_linear_in

   !> Those of each node in the chosen parameters. 2 stands for anything nonlinear.
   pure function degrees_in(self, chosen) result(degree)
      class(formula), intent(in) :: self
      logical, intent(in) :: chosen(:)
      integer :: degree(0:self%root), d(3), k

      degree = 0
      do k = 1, self%root
         if (self%nodes(1, k) == op_parameter) degree(k) = merge(1, 0, chosen(self%nodes(2, k)))
         if (operand_count(self%nodes(1, k)) == 0) cycle
         d = degree(self%nodes(2:, k))
         select case (self%nodes(1, k))
         case (op_add, op_subtract, op_negative); degree(k) = maxval(d)
         case (op_multiply); degree(k) = d(1) + d(2)
         case (op_divide); degree(k) = d(1) + 2*d(2)
         case (op_where); degree(k) = max(2*d(1), d(2), d(3))
         case default; degree(k) = 2*maxval(d)
         end select
         degree(k) = min(2, degree(k))
      end do
   end function degrees_in

   !> As many of the candidates, taken in order, as the formula is linear in together.
   pure function linear_subset(self, candidates) result(chosen)
      class(formula), intent(in) :: self
      logical, intent(in) :: candidates(:)
      logical :: chosen(size(candidates))
      integer :: j

      chosen = .false.
      do j = 1, size(chosen)
         chosen(j) = candidates(j)
         if (chosen(j)) chosen(j) = self%is_linear_in(chosen)
      end do
   end function linear_subset

   !> The parameters whose derivatives no parameter affects, so that their being zero leaves the
   !> others determined. An amplitude is not among them.
   pure function backgrounds(self)
      class(formula), intent(in) :: self
      logical :: backgrounds(size(self%derivatives)), varies(0:self%n_nodes)
      integer :: k

      varies = .false.
      do k = 1, self%n_nodes
         varies(k) = self%nodes(1, k) == op_parameter
         if (operand_count(self%nodes(1, k)) > 0) varies(k) = any(varies(self%nodes(2:, k)))
      end do
      backgrounds = .not. varies(self%derivatives)
   end function backgrounds

   !> Whether any of the chosen parameters appears in the formula.
   pure logical function uses_any(self, chosen)
      class(formula), intent(in) :: self
      logical, intent(in) :: chosen(:)

      associate (nodes => self%nodes(:, :self%root))
         uses_any = any(chosen(pack(nodes(2, :), nodes(1, :) == op_parameter)))
      end associate
   end function uses_any

   !> Whether each parameter appears in the formula.
   pure function parameters_used(self) result(used)
      class(formula), intent(in) :: self
      logical :: used(self%n_parameters)
      integer :: k

      used = .false.
      do k = 1, self%root
         if (self%nodes(1, k) == op_parameter) used(self%nodes(2, k)) = .true.
      end do
   end function parameters_used

   !> Whether each parameter is among those that these nodes are made from.
   pure function parameters_under(self, nodes) result(used)
      class(formula), intent(in) :: self
      integer, intent(in) :: nodes(:)
      logical :: used(self%n_parameters), needed(0:self%root)
      integer :: k

      used = .false.
      needed = .false.
      needed(nodes) = .true.
      do k = self%root, 1, -1
         if (.not. needed(k)) cycle
         if (self%nodes(1, k) == op_parameter) used(self%nodes(2, k)) = .true.
         if (operand_count(self%nodes(1, k)) > 0) needed(self%nodes(2:, k)) = .true.
      end do
   end function parameters_under

   !> As many of the candidates, taken in order, as these nodes are all linear in together.
   pure function scales_among(self, nodes, candidates) result(chosen)
      class(formula), intent(in) :: self
      integer, intent(in) :: nodes(:)
      logical, intent(in) :: candidates(:)
      logical :: chosen(size(candidates))
      integer :: degree(0:self%root), j

      chosen = .false.
      do j = 1, size(chosen)
         if (.not. candidates(j)) cycle
         chosen(j) = .true.
         degree = degrees_in(self, chosen)
         chosen(j) = all(degree(nodes) < 2)
      end do
   end function scales_among

   !> Whether two formulas do the same to their parameters and columns.
   pure logical function is_same(self, other)
      class(formula), intent(in) :: self
      type(formula), intent(in) :: other

      is_same = self%root == other%root .and. self%n_parameters == other%n_parameters
      if (is_same) is_same = all(self%nodes(:, :self%root) == other%nodes(:, :self%root))
   end function is_same

   !> Whether a comparison depends on an earlier one, as in a bisection. The derivative of such a
   !> search is that of the point it converges to, which its single steps do not show.
   pure logical function iterates(self)
      class(formula), intent(in) :: self
      logical :: after_choice(0:self%root), compares
      integer :: k

      after_choice = .false.
      iterates = .false.
      do k = 1, self%root
         if (operand_count(self%nodes(1, k)) == 0) cycle
         compares = self%nodes(1, k) == op_less .or. self%nodes(1, k) == op_less_equal
         after_choice(k) = any(after_choice(self%nodes(2:, k)))
         iterates = iterates .or. compares .and. after_choice(k)
         after_choice(k) = after_choice(k) .or. compares
      end do
   end function iterates

   !> Reverse-mode differentiation: all the derivatives cost a few times the value, however many.
   subroutine differentiate(self, n_parameters, n_moving)
      type(formula), intent(inout) :: self
      integer, intent(in) :: n_parameters, n_moving
      integer :: adjoint(self%root), node(4), k, i, term
      logical :: varies(0:self%root)

      varies(0) = .false.
      do k = 1, self%root
         node = self%nodes(:, k)
         varies(k) = node(1) == op_parameter .or. node(1) == op_column .and. node(2) <= n_moving
         if (operand_count(node(1)) > 0) varies(k) = any(varies(node(2:)))
      end do
      allocate (self%derivatives(n_parameters + n_moving), source=zero)
      adjoint = zero
      adjoint(self%root) = one
      do k = self%root, 1, -1
         if (adjoint(k) == zero) cycle
         node = self%nodes(:, k)
         if (node(1) == op_parameter) self%derivatives(node(2)) = adjoint(k)
         if (node(1) == op_column .and. varies(k)) self%derivatives(n_parameters &
            + node(2)) = adjoint(k)
         do i = 1, operand_count(node(1))
            if (.not. varies(node(i + 1))) cycle
            term = partial(self, k, node, i)
            term = emit(self, op_chain, adjoint(k), term)
            adjoint(node(i + 1)) = emit(self, op_add, adjoint(node(i + 1)), term)
         end do
      end do
   end subroutine differentiate

   !> The derivative of node v by its i-th operand.
   integer function partial(self, v, node, i) result(d)
      type(formula), intent(inout) :: self
      integer, intent(in) :: v, node(4), i
      integer :: a, b, t

      a = node(2)
      b = node(3)
      select case (node(1))
      case (op_add); d = one
      case (op_subtract); d = constant(self, merge(1.0_dp, -1.0_dp, i == 1))
      case (op_negative); d = constant(self, -1.0_dp)
      case (op_multiply); d = merge(b, a, i == 1)
      case (op_divide)
         d = inverse(b)
         if (i == 2) d = by_number(op_multiply, of(op_chain, v, d), -1.0_dp)
      case (op_power)
         if (i == 1) d = of(op_chain, b, of(op_power, a, of(op_subtract, b, one)))
         if (i == 2) d = of(op_chain, v, of(op_log, a))
      case (op_exp); d = v
      case (op_expm1); d = of(op_exp, a)
      case (op_log); d = inverse(a)
      case (op_log1p); d = inverse(of(op_add, a, one))
      case (op_log10); d = inverse(by_number(op_multiply, a, log(10.0_dp)))
      case (op_sqrt); d = inverse(of(op_add, v, v))
      case (op_abs); d = by_number(op_add, by_number(op_multiply, of(op_less, a, zero), -2.0_dp), &
                                   1.0_dp)
      case (op_sin); d = of(op_cos, a)
      case (op_cos); d = of(op_negative, of(op_sin, a))
      case (op_tan); d = of(op_add, one, square(v))
      case (op_asin, op_acos, op_atanh)
         t = of(op_subtract, one, a)
         d = of(op_multiply, t, of(op_add, one, a))
         if (node(1) /= op_atanh) d = of(op_sqrt, d)
         d = by_number(op_multiply, inverse(d), merge(-1.0_dp, 1.0_dp, node(1) == op_acos))
      case (op_atan); d = inverse(of(op_add, one, square(a)))
      case (op_atan2)
         t = inverse(of(op_hypot, a, b))
         d = of(op_chain, merge(b, a, i == 1), t)
         d = by_number(op_multiply, of(op_chain, d, t), merge(1.0_dp, -1.0_dp, i == 1))
      case (op_hypot); d = of(op_chain, merge(a, b, i == 1), inverse(v))
      case (op_sinh); d = of(op_cosh, a)
      case (op_cosh); d = of(op_sinh, a)
      case (op_tanh); d = square(inverse(of(op_cosh, a)))
      case (op_asinh); d = inverse(of(op_cosh, v))
      case (op_acosh); d = inverse(of(op_sinh, v))
      case (op_erf, op_erfc)
         d = of(op_exp, of(op_negative, square(a)))
         d = by_number(op_multiply, d, merge(2, -2, node(1) == op_erf)/sqrt(pi))
      case (op_erfcx); d = of(op_erfcx_slope, a)
      case (op_gamma); d = of(op_multiply, v, of(op_lgamma_slope, a))
      case (op_lgamma); d = of(op_lgamma_slope, a)
      case (op_expit); d = of(op_multiply, v, of(op_expit, of(op_negative, a)))
      case (op_lambertw)
         t = of(op_exp, v)
         d = inverse(of(op_multiply, t, of(op_add, one, v)))
      case (op_j0); d = of(op_negative, of(op_j1, a))
      case (op_j1); d = of(op_j1_slope, a)
      case (op_i0); d = of(op_i1, a)
      case (op_i1); d = of(op_i1_slope, a)
      case (op_sinc); d = of(op_sinc_slope, a)
      case (op_heaviside)
         d = zero
         if (i == 2) d = of(op_equal, a, zero)
      case (op_voigt); d = emit(self, op_voigt + i, a, b, node(4))
      case (op_minimum, op_maximum)
         d = of(op_equal, v, a)
         if (i == 2) d = of(op_subtract, one, d)
      case (op_where)
         d = zero
         if (i > 1) d = of(op_equal, a, zero)
         if (i == 2) d = of(op_subtract, one, d)
      case default; d = zero
      end select

   contains

      integer function of(operation, first, second)
         integer, intent(in) :: operation, first
         integer, intent(in), optional :: second
         of = emit(self, operation, first, second)
      end function of

      integer function by_number(operation, first, number)
         integer, intent(in) :: operation, first
         real(dp), intent(in) :: number
         by_number = of(operation, first, constant(self, number))
      end function by_number

      integer function inverse(x)
         integer, intent(in) :: x
         inverse = of(op_divide, one, x)
      end function inverse

      integer function square(x)
         integer, intent(in) :: x
         square = of(op_multiply, x, x)
      end function square

   end function partial

   !> The node for an operation, after the simplifications that are exact.
   recursive integer function emit(self, operation, first, second, third) result(node)
      type(formula), intent(inout) :: self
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
      type(formula), intent(inout) :: self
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

   integer function constant(self, value)
      type(formula), intent(inout) :: self
      real(dp), intent(in) :: value
      constant = shared_node(self, [op_constant, transfer(value, [0, 0]), 0], value)
   end function constant

   integer function shared_node(self, key, value) result(node)
      type(formula), intent(inout) :: self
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
      type(formula), intent(in) :: self
      integer, intent(in) :: key(4)
      integer(i8), parameter :: primes(4) = [7919, 15485863, 32452843, 49979687]

      slot = int(modulo(sum(key*primes), size(self%table, kind=i8))) + 1
      do while (self%table(slot) /= 0)
         if (all(self%nodes(:, self%table(slot)) == key)) return
         slot = mod(slot, size(self%table)) + 1
      end do
   end function slot_of

   subroutine reserve(self, capacity)
      type(formula), intent(inout) :: self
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

end module srrfit_formula
