!> The list of instructions that a model's statements are written out as, and the names that stand
!> for some of them while it is being made.
module srrfit_listing
   use srrfit_base, only: dp, nan
   use srrfit_characters, only: number_text
   ! allow(use-all)
   use srrfit_operations
   use srrfit_statements, only: script
   implicit none
   private
   public :: listing, instruction, binding

   integer, parameter, public :: most_instructions = 250000

   !> Its operands are earlier instructions. A name is op_parameter, or op_table where all its rows
   !> are wanted at once, with its word for an operand: the caller says later what each name is.
   type :: instruction
      integer :: operation = op_constant, operands(3) = 0
      integer :: at = 0  !< the byte of the text that it comes from
      real(dp) :: value = nan  !< if it is plain arithmetic in numbers
      integer :: open_variables = 0  !< a bit for each level of root or integral that it is inside
   end type instruction

   !> An argument of a function, the index of a sum, or the variable of a root or an integral.
   type :: binding
      integer :: word = 0, node = 0
      logical :: is_variable = .false.
   end type binding

   type, extends(script) :: listing
      type(instruction), allocatable :: code(:)
      integer :: n = 0
      type(binding), allocatable :: bindings(:)
      !> A function sees no binding up to the first of these. A definition sees only the variables
      !> up to the second, so that it can be the integrand.
      integer :: hidden = 0, shaded = 0
   contains
      procedure :: put, number, bound_to, bind, unbind
   end type listing

contains

   !> Add an instruction, and give its number. After a fault it is the first.
   integer function put(self, operation, operands, at) result(node)
      class(listing), intent(inout) :: self
      integer, intent(in) :: operation, operands(:), at
      type(instruction), allocatable :: longer(:)
      type(instruction) :: new

      node = 1
      if (self%n == most_instructions) call self%refuse(at, "written out, the model has more "// &
         "than the limit of "//number_text(most_instructions)//" operations")
      if (self%failed()) return
      new = instruction(operation, at=at)
      new%operands(:size(operands)) = operands
      if (operation < 0 .or. operand_count(operation) > 0) then
         new%open_variables = iany(self%code(operands)%open_variables)
         associate (a => self%code(operands(1))%value, &
            b => self%code(operands(size(operands)))%value)
            select case (operation)
            case (op_negative); new%value = -a
            case (op_add); new%value = a + b
            case (op_subtract); new%value = a - b
            case (op_multiply); new%value = a*b
            case (op_divide); new%value = a/b
            case (op_power); if (a == a .and. b == b) new%value = a**b
            case default
            end select
         end associate
      end if
      if (self%n == size(self%code)) then
         allocate (longer(2*self%n))
         longer(:self%n) = self%code
         call move_alloc(longer, self%code)
      end if
      self%n = self%n + 1
      node = self%n
      self%code(node) = new
   end function put

   !> Add a constant.
   integer function number(self, value, at) result(node)
      class(listing), intent(inout) :: self
      real(dp), intent(in) :: value
      integer, intent(in) :: at

      node = self%put(op_constant, [integer ::], at)
      if (.not. self%failed()) self%code(node)%value = value
   end function number

   !> The instruction that a word stands for here, or 0.
   pure integer function bound_to(self, word) result(node)
      class(listing), intent(in) :: self
      integer, intent(in) :: word
      integer :: k

      node = 0
      do k = size(self%bindings), self%hidden + 1, -1
         if (self%bindings(k)%word /= word) cycle
         if (k > self%shaded .or. self%bindings(k)%is_variable) node = self%bindings(k)%node
         if (node > 0) return
      end do
   end function bound_to

   !> Let a word stand for an instruction.
   subroutine bind(self, word, node, is_variable)
      class(listing), intent(inout) :: self
      integer, intent(in) :: word, node
      logical, intent(in) :: is_variable
      type(binding) :: new

      new = binding(word, node, is_variable)
      self%bindings = [self%bindings, new]
   end subroutine bind

   !> Undo the last so many bindings.
   subroutine unbind(self, count)
      class(listing), intent(inout) :: self
      integer, intent(in) :: count
      self%bindings = self%bindings(:size(self%bindings) - count)
   end subroutine unbind

end module srrfit_listing
