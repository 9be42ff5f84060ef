!> A formula as a graph of operations with its exact derivatives, and how its parameters enter it.
module srrfit_formula
   use srrfit_base, only: dp
   use srrfit_derivatives, only: rate_system, differentiate
   use srrfit_graph, only: graph, begin_graph, end_graph, emit, constant, shared_node
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: formula

   type, extends(graph) :: formula
      integer :: n_parameters = 0, root = 0
      integer :: n_planes = 1  !< copies of the data, one after another, that its rows are
      logical :: has_numbered_terms = .false.
      integer, allocatable :: derivatives(:)  !< the node for each parameter
      real(dp), allocatable :: tables(:)  !< the constants, if any node is a run of them
      type(rate_system), allocatable :: rates
   contains
      procedure :: compile, is_linear_in, linear_subset, backgrounds, uses_any, iterates, is_same, &
         parameters_used, parameters_under, scales_among
   end type formula

contains

   !> code lists operations with their operands, counted from 0; the last is the result.
   !> The derivatives by the first n_moving columns follow those by the parameters.
   subroutine compile(self, code, constants, n_parameters, n_moving)
      class(formula), intent(out) :: self
      integer, intent(in), optional :: n_moving
      integer, intent(in) :: code(:, :), n_parameters
      real(dp), intent(in) :: constants(:)
      integer :: node(0:size(code, 2) - 1), operands(3), k, n

      call begin_graph(self, 4*size(code, 2) + 8)
      do k = 1, size(code, 2)
         n = operand_count(code(1, k))
         operands = 0
         operands(:n) = node(code(2:n + 1, k))
         if (code(1, k) == op_constant) then
            node(k - 1) = constant(self, constants(code(2, k) + 1))
         else if (code(1, k) == op_planes .or. code(1, k) == op_numbered) then
            if (code(1, k) == op_planes) self%n_planes = code(2, k)
            if (code(1, k) == op_numbered) self%has_numbered_terms = .true.
            node(k - 1) = constant(self, 0.0_dp)
         else if (code(1, k) == op_table) then
            if (.not. allocated(self%tables)) self%tables = constants
            node(k - 1) = shared_node(self, [op_table, code(2, k) + 1, code(3, k), 0], 0.0_dp)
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
      call differentiate(self%graph, self%root, n_parameters, n, self%derivatives, self%rates)
      call end_graph(self)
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
         case (op_add, op_subtract, op_negative, op_cumsum, op_integral); degree(k) = maxval(d)
         case (op_interp); degree(k) = 2*(d(1) + d(2)) + d(3)
         case (op_multiply, op_convolve); degree(k) = d(1) + d(2)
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
      if (.not. (is_same .and. allocated(self%tables) .and. allocated(other%tables))) return
      is_same = size(self%tables) == size(other%tables)
      if (is_same) is_same = all(self%tables == other%tables)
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

end module srrfit_formula
