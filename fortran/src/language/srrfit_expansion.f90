!> Writing out a model's expressions as instructions: definitions and functions where they are used,
!> and each term of a sum.
module srrfit_expansion
   use srrfit_base, only: dp, infinity
   use srrfit_characters, only: number_text, decode, is_space
   use srrfit_listing, only: listing, most_instructions
   ! allow(use-all)
   use srrfit_operations
   use srrfit_statements, only: statement, definition, a_function, rate, initial_value
   use srrfit_syntax, only: branch, is_number, is_imaginary, is_name, is_operator, is_bracket, &
      is_loop, most_depth
   use srrfit_tokens, only: token, tokens_of, a_name
   use srrfit_vocabulary, only: op_imaginary, no_operation, operation_of, is_reserved, &
      function_names
   implicit none
   private
   public :: expander, expand, defined_by, variable, range_of

   integer, parameter, public :: most_terms = 1000, most_levels = 3
   !> Where an expression stands: in the rows of the data, in the table of an interpolation or the
   !> kernel of a convolution, in a rate, or in an initial value.
   integer, parameter, public :: in_rows = 1, in_table = 2, in_rates = 3, at_start = 4
   integer, parameter :: deepest = 2*most_depth  !< with definitions and functions written out

   !> What is known of a statement in each of those places.
   type :: memory
      integer :: node = 0
      integer :: variable = 0  !< the innermost that it was made with
      logical :: is_open = .false.
   end type memory

   type, extends(listing) :: expander
      type(memory), allocatable :: known(:, :)
      integer :: place = in_rows
      integer :: time = 0  !< the word that rates are by
      integer :: time_in(in_rates:at_start) = 0  !< and its instruction in those places
      integer, allocatable :: path(:)  !< the statements that are being written out
      integer :: depth = 0, visits = 0, levels = 0, n_variables = 0
      logical :: in_limits = .false., in_prelude = .false.
   end type expander

contains

   !> The instruction that has the value of a branch.
   recursive integer function expand(self, k) result(node)
      class(expander), intent(inout) :: self
      integer, value :: k

      node = 1
      self%visits = self%visits + 1
      if (self%depth > deepest) call self%refuse(place_of(self, k), &
         "with its definitions written "// &
         "out, operations nest deeper than the limit of "//number_text(deepest))
      if (self%visits > 8*most_instructions) call self%refuse(place_of(self, k), "written out, "// &
         "the model has more than the limit of "//number_text(most_instructions)//" operations")
      if (self%failed()) return
      self%depth = self%depth + 1
      select case (self%tree(k)%kind)
      case (is_number, is_imaginary)
         node = self%number(self%tree(k)%value, place_of(self, k))
         if (self%tree(k)%kind == is_imaginary) node = self%put(op_imaginary, [node], &
                                                                place_of(self, k))
      case (is_name); node = of_name(self, k)
      case (is_bracket); node = expand(self, self%tree(k)%child)
      case (is_operator); node = of_operator(self, k)
      case default; node = of_call(self, k)
      end select
      self%depth = self%depth - 1
   end function expand

   !> A built-in function has no place in the caller's text, so it takes that of the last name.
   pure integer function place_of(self, k) result(at)
      class(expander), intent(in) :: self
      integer, intent(in) :: k

      at = self%tree(k)%first
      if (self%in_prelude) at = self%code(self%n)%at
   end function place_of

   recursive integer function of_operator(self, k) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k
      character(len=2), parameter :: symbols(*) = ["+ ", "- ", "* ", "/ ", "**", "< ", "<=", "==", &
                                                   "> ", ">=", "!=", "& ", "| "]
      integer, parameter :: operations(*) = [op_add, op_subtract, op_multiply, op_divide, &
         op_power, &
                                             op_less, op_less_equal, op_equal]
      character(len=13), parameter :: others(*) = [character(len=13) :: &
         "greater", "greater_equal", "not_equal", "logical_and", "logical_or"]
      integer :: which, second, built_in

      which = findloc(symbols == self%tree(k)%symbol, .true., dim=1)
      second = self%tree(self%tree(k)%child)%next
      node = expand(self, self%tree(k)%child)
      if (second == 0) then
         if (symbols(which) == "-") node = self%put(op_negative, [node], place_of(self, k))
         return
      end if
      second = expand(self, second)
      if (which <= size(operations)) then
         node = self%put(operations(which), [node, second], place_of(self, k))
      else if (.not. self%failed()) then
         built_in = self%built_in(trim(others(which - size(operations))))
         node = applied(self, built_in, [node, second], place_of(self, k))
      end if
   end function of_operator

   recursive integer function of_name(self, k) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k
      integer :: word, at, found

      word = self%tree(k)%word
      at = self%tree(k)%first
      node = 0
      if (self%tree(k)%label_at == 0) node = self%bound_to(word)
      if (node > 0) return
      node = 1
      found = max(self%find(word, definition), self%find(word, rate))
      if (is_reserved(self%words%spelling(word)) .or. self%find(word, a_function) > 0) then
         call self%refuse(at, self%words%spelling(word)//" is a function; write "// &
                          self%words%spelling(word)//"(...)")
      else if (self%tree(k)%label_at > 0) then
         if (found > 0) call self%refuse(at, self%words%spelling(word)// &
                                         " is defined, so it cannot be a family too")
         word = member_word(self, k)
         node = leaf(self, word, at)
      else if (word == self%time .and. self%place >= in_rates) then
         node = self%time_in(self%place)
         if (node == 0) call self%refuse(at, "the time of the initial values cannot use "// &
                                         self%words%spelling(word))
         node = max(1, node)
      else if (found > 0 .and. found /= own_statement()) then
         node = defined_by(self, found, at)
      else if (self%in_limits .and. self%words%spelling(word) == "inf") then
         node = self%number(infinity, at)
      else
         node = leaf(self, word, at)
      end if

   contains

      !> On its own right side, the name of a definition can only be a column.
      integer function own_statement() result(own)
         own = self%path(size(self%path))
         if (own > 0) own = merge(own, 0, self%statements(own)%kind == definition)
      end function own_statement

   end function of_name

   integer function leaf(self, word, at)
      class(expander), intent(inout) :: self
      integer, intent(in) :: word, at
      leaf = self%put(merge(op_table, op_parameter, self%place == in_table), [word], at)
   end function leaf

   !> The word for a name with a label. A label in the index of a sum is worked out.
   recursive integer function member_word(self, k) result(word)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k
      character(len=:), allocatable :: label
      type(token), allocatable :: tokens(:)
      integer :: first, last, j, parsed
      logical :: is_worked_out

      first = self%tree(k)%label_at + 1
      last = self%tree(k)%last - 1
      call strip(self%text(first:last), label)
      allocate (tokens(0))
      if (size(self%bindings) > 0 .and. scan(label, "'""") /= 1) then
         tokens = tokens_of(self%text, first, last)
      end if
      is_worked_out = .false.
      do j = 1, size(tokens)
         if (tokens(j)%kind /= a_name) cycle
         word = self%words%number_of(self%text(tokens(j)%first:tokens(j)%last))
         is_worked_out = is_worked_out .or. self%bound_to(word) > 0
      end do
      if (is_worked_out) then
         if (self%tree(k)%child == 0) then
            parsed = self%parse(tokens, last + 1)
            self%tree(k)%child = parsed
         end if
         j = whole_number(self, self%tree(k)%child, "a label in the index of a sum")
         label = number_text(j)
      end if
      word = self%words%number_of(self%text(self%tree(k)%first:first - 1)//label//"]")
   end function member_word

   pure subroutine strip(text, bare)
      character(len=*), intent(in) :: text
      character(len=:), allocatable, intent(out) :: bare
      integer :: at, first, last, point, length

      at = 1
      first = len(text) + 1
      last = 0
      do while (at <= len(text))
         call decode(text, at, point, length)
         if (.not. is_space(point)) first = min(first, at)
         at = at + length
         if (.not. is_space(point)) last = at - 1
      end do
      bare = text(first:last)
   end subroutine strip

   recursive integer function whole_number(self, k, what)
      class(expander), intent(inout) :: self
      integer, value :: k
      character(len=*), intent(in) :: what
      real(dp) :: value
      integer :: node

      node = expand(self, k)
      whole_number = 0
      if (self%failed()) return
      value = self%code(node)%value
      if (value == aint(value) .and. abs(value) < 1e9_dp) then
         whole_number = int(value)
      else
         call self%refuse(self%tree(k)%first, &
            what//" must be a whole number below 1e9, with no "// &
                          "parameter or column in it")
      end if
   end function whole_number

   !> The value of a definition, a state or an initial value, which is written out once for each
   !> place that it is used in.
   recursive integer function defined_by(self, which, at) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: which, at
      integer :: k, inner, shaded, place
      logical :: in_limits

      k = which
      place = self%place
      node = 1
      if (self%statements(k)%kind == rate) then
         if (place == in_table) call self%refuse(at, "a state cannot be a table or a kernel")
         if (place == in_rows .or. place == in_rates) node = self%known(place, k)%node
         if (place /= at_start) return
         k = self%find(self%statements(k)%word, initial_value)
      end if
      inner = variable_used_by(self, k)
      if (self%known(place, k)%is_open) call refuse_circle(self, k, at)
      if (self%failed()) return
      if (self%known(place, k)%node == 0 .or. self%known(place, k)%variable /= inner) then
         shaded = self%shaded
         in_limits = self%in_limits
         self%shaded = size(self%bindings)
         self%in_limits = .false.
         self%known(place, k)%is_open = .true.
         self%path = [self%path, k]
         node = expand(self, self%statements(k)%right)
         self%path = self%path(:size(self%path) - 1)
         self%known(place, k) = memory(node, inner)
         self%shaded = shaded
         self%in_limits = in_limits
      end if
      node = self%known(place, k)%node
   end function defined_by

   !> The innermost variable of a root or an integral that a definition has, or 0.
   integer function variable_used_by(self, k) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k
      logical, allocatable :: is_seen(:)
      integer :: j

      node = 0
      do j = size(self%bindings), self%hidden + 1, -1
         if (.not. self%bindings(j)%is_variable) cycle
         is_seen = spread(.false., 1, self%n_own)
         if (mentions(self%statements(k)%right, 0)) node = self%bindings(j)%node
         if (node > 0) return
      end do

   contains

      recursive logical function mentions(top, depth) result(found)
         integer, intent(in) :: top, depth
         integer :: below

         self%visits = self%visits + 1
         found = depth > deepest .or. self%tree(top)%kind == is_name .and. &
                 self%tree(top)%word == self%bindings(j)%word
         below = self%tree(top)%child
         do while (below > 0 .and. .not. found)
            found = mentions(below, depth + 1)
            below = self%tree(below)%next
         end do
         if (found .or. self%tree(top)%kind /= is_name) return
         below = self%find(self%tree(top)%word, definition)
         if (below == 0) return
         if (is_seen(below)) return
         is_seen(below) = .true.
         found = mentions(self%statements(below)%right, depth + 1)
      end function mentions

   end function variable_used_by

   subroutine refuse_circle(self, k, at)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k, at
      character(len=:), allocatable :: names
      integer :: j

      names = ""
      do j = findloc(self%path, k, dim=1), size(self%path)
         names = names//self%words%spelling(self%statements(self%path(j))%word)//" -> "
      end do
      call self%refuse(at, "the definitions go round in a circle: "//names// &
                       self%words%spelling(self%statements(k)%word))
   end subroutine refuse_circle

   !> The body of a function, with these for its arguments.
   recursive integer function applied(self, k, arguments, at) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k, arguments(:), at
      integer :: j, hidden
      logical :: in_prelude, in_limits

      node = 1
      if (any(self%path == k)) call refuse_circle(self, k, at)
      if (self%failed()) return
      hidden = self%hidden
      in_prelude = self%in_prelude
      in_limits = self%in_limits
      self%hidden = size(self%bindings)
      self%in_prelude = self%statements(k)%is_built_in
      self%in_limits = .false.
      do j = 1, size(arguments)
         call self%bind(self%statements(k)%arguments(j), arguments(j), is_variable=.false.)
      end do
      self%path = [self%path, k]
      node = expand(self, self%statements(k)%right)
      self%path = self%path(:size(self%path) - 1)
      call self%unbind(size(arguments))
      self%hidden = hidden
      self%in_prelude = in_prelude
      self%in_limits = in_limits
   end function applied

   recursive integer function of_call(self, k) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k
      character(len=:), allocatable :: name
      integer, allocatable :: below(:)
      integer :: at, j, body, operation

      name = self%words%spelling(self%tree(k)%word)
      below = self%children_of(k)
      at = place_of(self, k)
      node = 1
      body = 0
      if (.not. self%in_prelude) body = self%find(self%tree(k)%word, a_function)
      if (name /= "sum" .or. body > 0) call refuse_special_arguments(self, below, &
                                                                     name == "convolve" .and. &
                                                                     body == 0)
      if (self%failed()) return
      if (body == 0 .and. .not. self%in_prelude) then
         if (self%find(self%tree(k)%word, rate) > 0) then
            node = state_at(self, k, below)
            return
         else if (.not. any(function_names == name)) then
            self%unknown = self%tree(k)%word
            call self%refuse(at, "'"//name//"' is not a function")
            return
         end if
         node = of_special_form(self, name, below, at)
         if (node > 0) return
         node = 1
         if (name == "heaviside" .and. size(below) == 1) name = "step"
      end if
      operation = no_operation
      if (body == 0) body = self%built_in(name)
      if (body == 0) operation = operation_of(name)
      if (body > 0) j = size(self%statements(body)%arguments)
      if (body == 0) j = max(1, operand_count(operation))
      if (.not. has_arguments(self, name, below, j, at)) return
      do j = 1, size(below)
         below(j) = expand(self, below(j))
      end do
      if (body > 0) node = applied(self, body, below, at)
      if (body == 0) node = self%put(operation, below, at)
   end function of_call

   subroutine refuse_special_arguments(self, below, has_centre)
      class(expander), intent(inout) :: self
      integer, intent(in) :: below(:)
      logical, intent(in) :: has_centre
      integer :: j

      do j = 1, size(below)
         associate (one => self%tree(below(j)))
            if (one%kind == is_loop) call self%refuse(one%first, "only sum takes a range of terms")
            if (one%keyword == 0) cycle
            if (has_centre .and. j == 3 .and. &
                any(self%words%spelling(one%keyword) == ["centre", "center"])) cycle
            call self%refuse(one%first, "the only argument with a name is convolve's third, centre")
         end associate
      end do
   end subroutine refuse_special_arguments

   logical function has_arguments(self, name, below, wanted, at)
      class(expander), intent(inout) :: self
      character(len=*), intent(in) :: name
      integer, intent(in) :: below(:), wanted, at

      if (size(below) /= wanted) call self%refuse(at, name//" takes "//number_text(wanted)// &
                                                  " argument(s), not "//number_text(size(below)))
      has_arguments = .not. self%failed()
   end function has_arguments

   !> X(t) is the state, and X(t0) its initial value.
   recursive integer function state_at(self, k, below) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: k, below(:)
      type(branch) :: time, start
      integer :: place, word

      node = 1
      word = self%tree(k)%word
      if (.not. has_arguments(self, self%words%spelling(word), below, 1, self%tree(k)%first)) return
      time = self%tree(below(1))
      start = self%tree(self%statements(self%find(word, initial_value))%time)
      place = self%place
      if (self%text(time%first:time%last) == self%text(start%first:start%last)) then
         self%place = at_start
      else if (time%kind /= is_name .or. time%word /= self%time) then
         call self%refuse(time%first, &
            "a state can be used only at the present time, or at that "// &
                          "of its initial value")
      end if
      node = defined_by(self, self%find(word, rate), time%first)
      self%place = place
   end function state_at

   !> For the functions that do not simply take the values of their arguments; or else 0.
   recursive integer function of_special_form(self, name, below, at) result(node)
      class(expander), intent(inout) :: self
      character(len=*), intent(in) :: name
      integer, intent(in) :: below(:), at
      integer :: operands(3), centre

      node = 1
      select case (name)
      case ("row")
         centre = self%words%number_of("row()")
         if (has_arguments(self, name, below, 0, at)) node = leaf(self, centre, at)
      case ("sum")
         node = of_sum(self, below, at)
      case ("root", "integral")
         if (has_arguments(self, name, below, 4, at)) node = of_closing(self, name, below, at)
      case ("cumsum")
         if (.not. has_arguments(self, name, below, 1, at)) return
         operands(1) = whole_column(below(1), self%place)
         node = self%put(op_cumsum, operands(:1), at)
      case ("interp")
         if (.not. has_arguments(self, name, below, 3, at)) return
         operands(1) = expand(self, below(1))
         operands(2) = whole_column(below(2), in_table)
         operands(3) = whole_column(below(3), in_table)
         node = self%put(op_interp, operands, at)
      case ("convolve")
         if (.not. has_arguments(self, name, below, min(max(2, size(below)), 3), at)) return
         operands(1) = whole_column(below(1), self%place)
         operands(2) = whole_column(below(2), in_table)
         centre = 0
         if (size(below) == 3) centre = whole_number(self, below(3), "the centre")
         if (centre < 0) call self%refuse(self%tree(below(3))%first, &
            "the centre cannot be negative")
         operands(3) = self%number(real(centre, dp), at)
         node = self%put(op_convolve, operands, at)
      case default
         node = 0
      end select

   contains

      recursive integer function whole_column(k, place) result(made)
         integer, value :: k, place
         integer :: outer

         outer = self%place
         self%place = place
         made = expand(self, k)
         self%place = outer
         if (self%failed()) return
         if (self%code(made)%open_variables /= 0 .or. place >= in_rates) then
            call self%refuse(self%tree(k)%first, name//" takes this as a whole column, so it "// &
               "cannot follow the variable of a root or an integral, or be part of a rate equation")
         end if
      end function whole_column

   end function of_special_form

   !> The first index of a loop, its step, and the number of its terms.
   recursive function range_of(self, loop) result(range)
      class(expander), intent(inout) :: self
      integer, intent(in) :: loop
      integer, allocatable :: given(:)
      integer :: range(3), ends(3), j, at

      at = self%tree(self%tree(self%tree(loop)%child)%next)%first
      given = self%children_of(self%tree(self%tree(loop)%child)%next)
      ends = [0, 0, 1]
      if (size(given) > 3) call self%refuse(at, "range takes at most 3 arguments")
      do j = 1, min(3, size(given))
         ends(merge(2, j, size(given) == 1)) = whole_number(self, given(j), "the range of a sum")
      end do
      range = [ends(1), ends(3), 0]
      if (ends(3) /= 0) range(3) = max(0, ceiling(real(ends(2) - ends(1), dp)/ends(3)))
      if (range(3) == 0) call self%refuse(at, "this range has no terms")
      if (range(3) > most_terms) call self%refuse(at, "this sum has "//number_text(range(3))// &
         " terms, more than the limit of "//number_text(most_terms))
      if (self%failed()) range(3) = 0
   end function range_of

   recursive integer function of_sum(self, below, at) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: below(:), at
      integer :: range(3), j, term

      node = 1
      if (size(below) /= 1 .or. any(self%tree(below)%kind /= is_loop)) then
         call self%refuse(at, "write a sum as sum(a[i]*x^i for i in range(3))")
         return
      end if
      range = range_of(self, below(1))
      do j = 0, range(3) - 1
         term = self%number(real(range(1) + j*range(2), dp), at)
         call self%bind(self%tree(below(1))%word, term, is_variable=.false.)
         term = expand(self, self%tree(below(1))%child)
         call self%unbind(1)
         if (j > 0) term = self%put(op_add, [node, term], at)
         node = term
      end do
   end function of_sum

   !> A new variable between two limits. Its bit of open_variables is that of this level.
   integer function variable(self, low, high, level, at) result(node)
      class(expander), intent(inout) :: self
      integer, intent(in) :: low, high, level, at

      self%n_variables = self%n_variables + 1
      node = self%number(real(self%n_variables, dp), at)
      node = self%put(op_variable, [low, high, node], at)
      if (self%failed()) return
      self%code(node)%open_variables = ibset(self%code(node)%open_variables, level)
   end function variable

   !> A root or an integral.
   recursive integer function of_closing(self, name, below, at) result(node)
      class(expander), intent(inout) :: self
      character(len=*), intent(in) :: name
      integer, intent(in) :: below(4), at
      integer :: low, high, u
      logical :: in_limits

      node = 1
      if (self%tree(below(2))%kind /= is_name .or. self%tree(below(2))%label_at > 0) then
         call self%refuse(self%tree(below(2))%first, "the second argument of "//name// &
                          " is the name of its variable, as in "//name//"(f, u, low, high)")
      else if (self%levels == most_levels) then
         call self%refuse(at, "roots and integrals nest deeper than the limit of "// &
                          number_text(most_levels))
      end if
      if (self%failed()) return
      in_limits = self%in_limits
      self%in_limits = .true.
      low = expand(self, below(3))
      high = expand(self, below(4))
      self%in_limits = .false.
      self%levels = self%levels + 1
      u = variable(self, low, high, self%levels, at)
      call self%bind(self%tree(below(2))%word, u, is_variable=.true.)
      node = expand(self, below(1))
      call self%unbind(1)
      if (name == "root" .and. .not. btest(self%code(node)%open_variables, self%levels)) then
         call self%refuse(self%tree(below(1))%first, "this does not depend on "// &
                          self%words%spelling(self%tree(below(2))%word)//", so it has no root")
      end if
      node = self%put(merge(op_root, op_integral, name == "root"), [node, u], at)
      if (.not. self%failed()) self%code(node)%open_variables = &
         ibclr(self%code(node)%open_variables, self%levels)
      self%levels = self%levels - 1
      self%in_limits = in_limits
   end function of_closing

end module srrfit_expansion
