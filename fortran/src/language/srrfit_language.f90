!> The text of a model, read and written out as instructions, with a result for each statement.
module srrfit_language
   use srrfit_base, only: dp, pi
   use srrfit_characters, only: count_characters, number_text
   use srrfit_expansion, only: expander, expand, defined_by, variable, range_of, in_rows, &
      in_rates, &
      at_start
   use srrfit_flags, only: callers_flags
   use srrfit_operations, only: op_constant, op_parameter, op_column, op_table, op_negative, &
      op_equation, op_solution
   use srrfit_statements, only: most_characters, definition, a_function, rate, initial_value
   use srrfit_syntax, only: branch, is_bracket, is_name, is_operator, is_call, is_loop
   implicit none
   private
   public :: model_text, added_term

   integer, parameter :: most_states = 100

   !> A term that a statement adds or subtracts.
   type :: added_term
      integer :: statement = 0, node = 0
      integer :: first = 0, last = 0  !< bytes of the text, from any sign on
      integer :: index_word = 0, index = 0  !< of a term in a sum
      logical :: is_subtracted = .false.  !< for such a term, whose text has no sign
   end type added_term

   type, extends(expander) :: model_text
      integer, allocatable :: results(:)  !< 0 for a function or an initial value
      type(added_term), allocatable :: terms(:)
   contains
      procedure :: translate, find_terms, bind_names
   end type model_text

contains

   !> If ends_bare, the caller has data for a last line that has no left side. A fault at byte 0
   !> concerns the whole text.
   subroutine translate(self, text, ends_bare)
      class(model_text), intent(out) :: self
      character(len=*), intent(in) :: text
      logical, intent(in) :: ends_bare
      type(callers_flags) :: flags
      integer :: k

      call flags%hold()
      allocate (self%code(64), self%bindings(0), self%terms(0), self%results(0))
      self%path = [0]
      k = self%words%number_of("pi")
      if (count_characters(text) > most_characters) then
         call self%refuse(0, "the formula has "//number_text(count_characters(text))// &
                          " characters; the limit is "//number_text(most_characters))
         return
      end if
      call self%read_text(text, ends_bare)
      if (self%n_own == 0) call self%refuse(0, "the formula is empty; give one such as 'a + b*x'")
      if (self%failed()) return
      allocate (self%known(in_rows:at_start, self%n_own))
      self%results = spread(0, 1, self%n_own)
      if (any(self%statements%kind == rate)) call write_rate_equations(self)
      do k = 1, self%n_own
         if (self%failed()) return
         select case (self%statements(k)%kind)
         case (a_function, initial_value)
         case (definition, rate); self%results(k) = defined_by(self, k, &
            self%statements(k)%left_first)
         case default; self%results(k) = expand(self, self%statements(k)%right)
         end select
      end do
   end subroutine translate

   !> The time is a variable from t0 to its column, and each state one that starts at its initial
   !> value. The equations are a list, and each state's solution has that list for an operand.
   subroutine write_rate_equations(self)
      type(model_text), intent(inout) :: self
      integer, allocatable :: rates(:)
      integer :: j, node, equations, at

      rates = pack([(j, j=1, self%n_own)], self%statements(:self%n_own)%kind == rate)
      at = self%statements(rates(1))%left_first
      if (size(rates) > most_states) call self%refuse(at, "there are more than the limit of "// &
                                                      number_text(most_states)//" states")
      self%time = self%statements(rates(1))%time
      self%place = at_start
      self%time_in(at_start) = initial_time(self)
      node = self%put(op_parameter, [self%time], at)
      self%time_in(in_rates) = variable(self, self%time_in(at_start), node, 0, at)
      do j = 1, size(rates)
         node = defined_by(self, rates(j), self%statements(rates(j))%left_first)
         self%known(in_rates, rates(j))%node = variable(self, node, node, 0, at)
      end do
      self%place = in_rates
      equations = self%number(0.0_dp, at)
      do j = 1, size(rates)
         node = expand(self, self%statements(rates(j))%right)
         equations = self%put(op_equation, [self%known(in_rates, rates(j))%node, node, equations], &
            at)
      end do
      self%place = in_rows
      do j = 1, size(rates)
         node = self%put(op_solution, [equations, self%time_in(in_rates), &
                         self%known(in_rates, rates(j))%node], self%statements(rates(j))%left_first)
         if (self%failed()) return
         self%code(node)%open_variables = 0
         self%known(in_rows, rates(j))%node = node
      end do
   end subroutine write_rate_equations

   integer function initial_time(self) result(node)
      type(model_text), intent(inout) :: self
      type(branch) :: first, other
      integer :: k, again

      node = 0
      do k = 1, self%n_own
         if (self%statements(k)%kind /= initial_value) cycle
         other = self%tree(self%statements(k)%time)
         again = expand(self, self%statements(k)%time)
         if (node == 0) first = other
         if (node == 0) node = again
         if (self%failed()) return
         if (self%code(node)%value == self%code(again)%value .or. &
             self%text(first%first:first%last) == self%text(other%first:other%last)) cycle
         call self%refuse(other%first, "all the initial values must be at the same time, "// &
                          self%text(first%first:first%last))
      end do
   end function initial_time

   !> The program of the last statement, as a formula takes it. The names that are not among the
   !> columns are its parameters, in the order in which they are first used.
   subroutine bind_names(self, columns, parameters, code, constants)
      class(model_text), intent(inout) :: self
      character(len=*), intent(in) :: columns(:)
      character(len=64), allocatable, intent(inout) :: parameters(:)
      integer, allocatable, intent(out) :: code(:, :)
      real(dp), allocatable, intent(out) :: constants(:)
      character(len=len(parameters)) :: name
      integer :: k

      if (self%failed()) return
      if (self%results(self%n_own) == 0) call self%refuse(1, "the last statement has no value")
      allocate (code(4, self%results(self%n_own)))
      constants = self%code(:size(code, 2))%value
      do k = 1, size(code, 2)
         code(:, k) = [self%code(k)%operation, max(0, self%code(k)%operands - 1)]
         if (code(1, k) < 0) call self%refuse(self%code(k)%at, &
            "complex numbers are not allowed here")
         if (code(1, k) == op_constant) code(2, k) = k - 1
         if (code(1, k) /= op_parameter .and. code(1, k) /= op_table) cycle
         name = self%words%spelling(self%code(k)%operands(1))
         if (any(columns == name)) then
            code(:2, k) = [op_column, findloc(columns == name, .true., dim=1) - 1]
         else if (name == "pi") then
            code(:2, k) = [op_constant, k - 1]
            constants(k) = pi
         else
            if (all(parameters /= name)) parameters = [parameters, name]
            code(:2, k) = [op_parameter, findloc(parameters == name, .true., dim=1) - 1]
         end if
      end do
   end subroutine bind_names

   !> Write out each term of each statement by itself.
   subroutine find_terms(self)
      class(model_text), intent(inout) :: self
      integer :: k, top, named

      do k = 1, merge(0, self%n_own, self%failed())
         if (self%results(k) == 0) cycle
         if (self%statements(k)%kind == rate) cycle
         named = k
         do while (named > 0)  ! through brackets round the whole, and names that stand alone
            self%path = [0, named]
            top = self%statements(named)%right
            do while (self%tree(top)%kind == is_bracket)
               top = self%tree(top)%child
            end do
            named = 0
            if (self%tree(top)%kind == is_name) named = self%find(self%tree(top)%word, definition)
            if (named == self%path(2)) named = 0
         end do
         call add_terms(self, k, top)
      end do
   end subroutine find_terms

   recursive subroutine add_terms(self, statement, top)
      type(model_text), intent(inout) :: self
      integer, value :: statement, top
      type(added_term) :: term
      integer :: left, range(3), loop, j

      term = added_term(statement, first=self%tree(top)%first, last=self%tree(top)%last)
      if (self%tree(top)%kind == is_operator .and. any(self%tree(top)%symbol == ["+", "-"])) then
         left = self%tree(top)%child
         if (self%tree(left)%next > 0) then
            call add_terms(self, statement, left)
            term%first = self%tree(left)%last + 1
            term%is_subtracted = self%tree(top)%symbol == "-"
            top = self%tree(left)%next
         end if
      end if
      loop = 0
      if (self%tree(top)%kind == is_call) loop = self%tree(top)%child
      if (loop > 0) loop = merge(loop, 0, self%tree(loop)%kind == is_loop)
      range = [0, 0, 1]
      if (loop > 0) then
         range = range_of(self, loop)
         top = self%tree(loop)%child
         term = added_term(statement, 0, self%tree(top)%first, self%tree(top)%last, &
                           self%tree(loop)%word, 0, term%is_subtracted)
      end if
      do j = 0, range(3) - 1
         term%index = range(1) + j*range(2)
         term%node = self%number(real(term%index, dp), term%first)
         call self%bind(term%index_word, term%node, is_variable=.false.)
         term%node = expand(self, top)
         call self%unbind(1)
         if (term%is_subtracted) term%node = self%put(op_negative, [term%node], term%first)
         self%terms = [self%terms, term]
      end do
   end subroutine add_terms

end module srrfit_language
