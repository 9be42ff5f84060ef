!> The terms that a formula adds up, and formulas that are made from it for a search.
module srrfit_terms
   use srrfit_base, only: dp, i8, indices_of, order_of
   use srrfit_constraints, only: constraints
   use srrfit_formula, only: formula
   use srrfit_formula_source, only: formula_source
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: term, terms_of, edit, most_alike, in_order

   integer, parameter :: most_entries = 5000000  !< of nodes times parameters, for a quick study

   !> One peak, step or decay. It has several nodes if it is complex, or is a pair of lines.
   type :: term
      integer, allocatable :: nodes(:)  !< with these at zero, the formula is without it
      integer, allocatable :: own(:)  !< the parameters that are nowhere else, as they appear
      integer(i8) :: shape = 0  !< the same for terms that differ only in those
   end type term

contains

   !> Those terms that have a parameter of their own to be drawn. They may be in a sum that is
   !> multiplied by something, or that is the argument of a function.
   function terms_of(model, drawn) result(terms)
      type(formula), intent(in) :: model
      logical, intent(in) :: drawn(:)
      type(term), allocatable :: terms(:)
      logical, allocatable :: has(:, :), sets(:, :)
      logical :: varies(0:model%root), is_leaf(model%root), outside(size(drawn))
      integer(i8) :: shapes(0:model%root)
      integer, allocatable :: leaves(:), owner(:), firsts(:)
      integer :: k

      allocate (terms(0))
      if (size(drawn, kind=i8)*model%root > most_entries) return
      call describe_nodes(model, has, varies, shapes)
      call find_leaves(model, has, varies, shapes, is_leaf, outside)
      leaves = indices_of(is_leaf)
      leaves = pack(leaves, [(any(has(:, leaves(k)) .and. drawn), k=1, size(leaves))])
      do k = 1, model%root
         if (is_leaf(k) .and. all(leaves /= k)) outside = outside .or. has(:, k)
      end do
      sets = has(:, leaves)
      call join_leaves(sets, outside, owner)
      sets = sets .and. spread(.not. outside .and. count(sets, dim=2) == 1, 2, size(leaves))
      firsts = indices_of([(any(sets(:, k) .and. drawn), k=1, size(leaves))])
      deallocate (terms)
      allocate (terms(size(firsts)))
      do k = 1, size(terms)
         terms(k)%nodes = pack(leaves, owner == firsts(k))
         terms(k)%own = as_they_appear(model, terms(k)%nodes, sets(:, firsts(k)))
         terms(k)%shape = sum(shapes(terms(k)%nodes)) + size(terms(k)%own)
      end do
   end function terms_of

   !> How many terms there are of the commonest shape.
   integer function most_alike(model, drawn)
      type(formula), intent(in) :: model
      logical, intent(in) :: drawn(:)
      type(term), allocatable :: terms(:)
      integer :: k

      allocate (terms(0))
      terms = terms_of(model, drawn)
      most_alike = maxval([0, (count(terms%shape == terms(k)%shape), k=1, size(terms))])
   end function most_alike

   !> The values with the terms of each shape exchanged, so that the parameter which tells them
   !> apart best rises. Those that may not move score below zero, and keep their terms in place.
   function in_order(terms, values, scores) result(sorted)
      type(term), intent(in) :: terms(:)
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: scores(:)
      real(dp) :: sorted(size(values))
      integer, allocatable :: alike(:), order(:)
      integer :: k, i, key

      sorted = values
      do k = 1, size(terms)
         alike = indices_of([(terms(i)%shape == terms(k)%shape .and. &
            all(scores(terms(i)%own) >= 0) .and. &
                              size(terms(i)%own) == size(terms(k)%own), i=1, size(terms))])
         if (findloc(alike, k, dim=1) /= 1) cycle
         key = maxloc(scores(terms(k)%own), dim=1)
         alike = alike(order_of([(real(terms(alike(i))%own(key), dp), i=1, size(alike))]))
         order = order_of([(values(terms(alike(i))%own(key)), i=1, size(alike))])
         do i = 1, size(alike)
            sorted(terms(alike(i))%own) = values(terms(alike(order(i)))%own)
         end do
      end do
   end function in_order

   !> The parameters that each node has, whether it has a column, and a hash of its shape.
   subroutine describe_nodes(model, has, varies, shapes)
      type(formula), intent(in) :: model
      logical, allocatable, intent(out) :: has(:, :)
      logical, intent(out) :: varies(0:)
      integer(i8), intent(out) :: shapes(0:)
      integer(i8), parameter :: modulus = 2147483647, mixers(3) = [48271, 69621, 16807]
      integer(i8) :: parts(3)
      integer :: k, i, n

      allocate (has(model%n_parameters, model%root), source=.false.)
      varies = .false.
      shapes = 0
      do k = 1, model%root
         associate (operation => model%nodes(1, k), operands => model%nodes(2:, k))
            n = operand_count(operation)
            if (operation == op_parameter) has(operands(1), k) = .true.
            varies(k) = operation == op_column .or. operation == op_table .or. &
               any(varies(operands(:n)))
            do i = 1, n
               has(:, k) = has(:, k) .or. has(:, operands(i))
            end do
            parts = 0
            if (n == 0 .and. operation /= op_parameter) parts = modulo(int(operands, i8), modulus)
            parts(:n) = shapes(operands(:n))
            if (operation == op_variable) parts(3) = 0  ! which only numbers it
            if (operation == op_add .or. operation == op_multiply) then  ! which have no order
               parts(:2) = [minval(parts(:2)), maxval(parts(:2))]
            end if
            shapes(k) = modulo(sum(parts*mixers) + 7919*(operation + 1), modulus)
            shapes(k) = modulo(shapes(k)*(shapes(k) + 1), modulus)
         end associate
      end do
   end subroutine describe_nodes

   pure logical function is_sum(model, node)
      type(formula), intent(in) :: model
      integer, intent(in) :: node
      is_sum = any(model%nodes(1, node) == [op_add, op_subtract])
   end function is_sum

   !> Go down from the result through sums, and through anything else that holds a sum of terms that
   !> are alike. outside gets the parameters that are met on the way.
   subroutine find_leaves(model, has, varies, shapes, is_leaf, outside)
      type(formula), intent(in) :: model
      logical, intent(in) :: has(:, :), varies(0:)
      integer(i8), intent(in) :: shapes(0:)
      logical, intent(out) :: is_leaf(:), outside(:)
      logical :: holds_alike(0:model%root), is_reached(model%root), chooses
      integer :: k, i

      holds_alike = .false.
      do k = 1, model%root
         associate (operands => model%nodes(2:operand_count(model%nodes(1, k)) + 1, k))
            holds_alike(k) = any(holds_alike(operands))
            if (holds_alike(k) .or. .not. is_sum(model, k)) cycle
            holds_alike(k) = is_like_one_in(operands(2), operands(1), 0) .or. &
                             is_like_one_in(operands(1), operands(2), 0)
         end associate
      end do
      is_leaf = .false.
      outside = .false.
      is_reached = .false.
      is_reached(model%root) = .true.
      do k = model%root, 1, -1
         if (.not. is_reached(k)) cycle
         associate (operands => model%nodes(2:operand_count(model%nodes(1, k)) + 1, k))
            chooses = model%nodes(1, k) == op_where  ! as between the planes of complex data
            if (chooses) chooses = .not. any(has(:, operands(1)))
            is_leaf(k) = .not. (is_sum(model, k) .or. chooses .or. holds_alike(k))
            do i = 1, merge(0, size(operands), is_leaf(k))
               if (is_sum(model, k) .or. chooses .or. holds_alike(operands(i))) then
                  is_reached(operands(i)) = .true.
               else
                  outside = outside .or. has(:, operands(i))
               end if
            end do
         end associate
      end do

   contains

      pure recursive logical function is_like_one_in(node, other, depth) result(is_like)
         integer, intent(in) :: node, other, depth
         integer, parameter :: deepest = 8  ! since a sum may use its own parts many times

         if (is_sum(model, other) .and. depth < deepest) then
            is_like = is_like_one_in(node, model%nodes(2, other), depth + 1) .or. &
                      is_like_one_in(node, model%nodes(3, other), depth + 1)
         else
            is_like = shapes(node) == shapes(other) .and. varies(node) .and. &
                      any(has(:, node) .neqv. has(:, other))
         end if
      end function is_like_one_in

   end subroutine find_leaves

   !> Leaves are one term if they have the same parameters, or share one that most others lack. Each
   !> term's first leaf, its owner, gets the parameters of all, and the others keep none.
   subroutine join_leaves(sets, outside, owner)
      logical, intent(inout) :: sets(:, :)
      logical, intent(in) :: outside(:)
      integer, allocatable, intent(out) :: owner(:)
      integer, allocatable :: sharers(:)
      logical :: links(size(outside))
      integer :: k, i, j

      owner = [(k, k=1, size(sets, 2))]
      do k = 1, size(owner)
         do i = k + 1, size(owner)
            if (owner(k) == k .and. owner(i) == i .and. all(sets(:, i) .eqv. sets(:, k))) then
               call join(k, i)
            end if
         end do
      end do
      links = 2*count(sets, dim=2) <= count(any(sets, dim=1)) .and. .not. outside
      do j = 1, size(links)
         if (.not. links(j)) cycle
         sharers = indices_of(sets(j, :))
         do i = 2, size(sharers)
            call join(sharers(1), sharers(i))
         end do
      end do

   contains

      subroutine join(first, other)
         integer, intent(in) :: first, other

         sets(:, first) = sets(:, first) .or. sets(:, other)
         sets(:, other) = .false.
         where (owner == other) owner = first
      end subroutine join

   end subroutine join_leaves

   !> The chosen parameters under these nodes, in an order that is the same in terms that are alike.
   function as_they_appear(model, nodes, chosen) result(found)
      type(formula), intent(in) :: model
      integer, intent(in) :: nodes(:)
      logical, intent(in) :: chosen(:)
      integer, allocatable :: found(:)
      integer :: k

      ! Nodes are made as the text is read, and each parameter has only one.
      associate (places => indices_of(model%nodes(1, :maxval(nodes)) == op_parameter))
         found = [(model%nodes(2, places(k)), k=1, size(places))]
      end associate
      found = pack(found, chosen(found))
   end function as_they_appear

   !> Make a source of the formula: without some nodes, in the logarithms of some parameters, or
   !> with ties written out.
   subroutine edit(model, source, without, in_logs, limits)
      type(formula), intent(in) :: model
      type(formula_source), intent(out) :: source
      integer, intent(in), optional :: without(:)
      logical, intent(in), optional :: in_logs(:)
      type(constraints), intent(in), optional :: limits
      integer, allocatable :: code(:, :)
      real(dp), allocatable :: constants(:)
      integer :: n, last, n_tables

      n = 2*model%root + 4
      if (present(limits)) n = n + sum(limits%ties%formula%root)
      n_tables = 0
      if (allocated(model%tables)) n_tables = size(model%tables)
      allocate (code(4, n), constants(n_tables + n))
      if (n_tables > 0) constants(:n_tables) = model%tables
      n = 0
      if (model%n_planes > 1) last = put([op_planes, model%n_planes, 0, 0])
      last = copy_of(model, is_main=.true.)
      last = put([op_multiply, last, constant(1.0_dp), 0])  ! since the last operation is the result
      call source%compile(code(:, :n), constants(:n_tables + n), model%n_parameters)

   contains

      integer function put(instruction)
         integer, intent(in) :: instruction(4)

         put = n
         n = n + 1
         code(:, n) = instruction
         constants(n_tables + n) = 0
      end function put

      integer function constant(value)
         real(dp), intent(in) :: value

         constant = put([op_constant, n_tables + n, 0, 0])
         constants(n_tables + n) = value
      end function constant

      recursive integer function copy_of(graph, is_main) result(root)
         type(formula), intent(in) :: graph
         logical, intent(in) :: is_main
         integer :: made(0:graph%root), node(4), k, tie

         made = 0
         do k = 1, graph%root
            node = graph%nodes(:, k)
            tie = 0
            if (present(limits) .and. is_main .and. node(1) == op_parameter) then
               tie = findloc(limits%tied, node(2), dim=1)
            end if
            if (present(without)) then
               if (any(without == k)) node(1) = op_constant
            end if
            if (node(1) == op_constant) then
               made(k) = constant(graph%constants(k))  ! which is zero for any other node
            else if (tie > 0) then
               made(k) = copy_of(limits%ties(tie)%formula, is_main=.false.)
            else if (operand_count(node(1)) == 0) then
               made(k) = put([node(1), node(2) - 1, node(3), 0])
            else
               made(k) = put([node(1), made(node(2:))])
            end if
            if (node(1) /= op_parameter .or. .not. present(in_logs)) cycle
            if (in_logs(node(2))) made(k) = put([op_exp, made(k), 0, 0])
         end do
         root = made(graph%root)
      end function copy_of

   end subroutine edit

end module srrfit_terms
