; XLA's way into any kernel. The types follow xla/ffi/api/c_api.h; see ffi.py.

%Extension=type {i64,i32,ptr}
%Version=type {i64,ptr,i32,i32}
%Metadata=type {i64,%Version,i32,i64}
%List=type {i64,ptr,i64,ptr,ptr}
%Attributes=type {i64,ptr,i64,ptr,ptr,ptr}
%Frame=type {i64,ptr,ptr,ptr,i32,%List,%List,%Attributes}
%Api=type {i64,ptr,%Version,ptr,[12 x ptr]}
%Buffer=type {i64,ptr,i32,ptr,i64,ptr}
%State=type {i64,ptr,ptr,i32,ptr,ptr}
%Error=type {i64,ptr,ptr,i32}
%Slot=type {i64,ptr,i64}
%Task=type {i64,ptr,ptr,ptr,ptr}
; The kernel's control, the kernel, its pointers and grid, helpers at work, owners, and failures.
%Job=type {[2 x i64],ptr,ptr,ptr,i64,i64,i32}

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @usleep(i32)
declare i32 @sched_yield()

@slots=global [$slots x %Slot] zeroinitializer
@type_id=global i64 0
@type_info=global {i64,ptr,ptr} {i64 24,ptr null,ptr @release}
@unknown=private constant [78 x i8] c"this program's lleest kernel is not in this process; compile the program here\00"
@exhausted=private constant [49 x i8] c"there is not enough memory for the filter's rows\00"

define void @release(ptr %slot) {
  %users=getelementptr %Slot,ptr %slot,i32 0,i32 2
  atomicrmw sub ptr %users,i64 1 seq_cst
  ret void
}

define internal ptr @api_call(ptr %frame,i32 %number,ptr %arguments) {
  %api.at=getelementptr %Frame,ptr %frame,i32 0,i32 2
  %api=load ptr,ptr %api.at
  %function.at=getelementptr %Api,ptr %api,i32 0,i32 4,i32 %number
  %function=load ptr,ptr %function.at
  %error=call ptr %function(ptr %arguments)
  ret ptr %error
}

define internal ptr @fail(ptr %frame,ptr %message,i32 %code) {
  %arguments=alloca %Error
  %with.message=insertvalue %Error {i64 28,ptr null,ptr null,i32 0},ptr %message,2
  %filled=insertvalue %Error %with.message,i32 %code,3
  store %Error %filled,ptr %arguments
  %error=call ptr @api_call(ptr %frame,i32 0,ptr %arguments)
  ret ptr %error
}

; Function 7 of the API sets the state, and 8 gets it.
define internal ptr @state(ptr %frame,i32 %number,ptr %arguments,ptr %slot) {
  %context.at=getelementptr %Frame,ptr %frame,i32 0,i32 3
  %context=load ptr,ptr %context.at
  %with.context=insertvalue %State {i64 48,ptr null,ptr null,i32 0,ptr @type_id,ptr null},ptr %context,2
  %filled=insertvalue %State %with.context,ptr %slot,5
  store %State %filled,ptr %arguments
  %error=call ptr @api_call(ptr %frame,i32 %number,ptr %arguments)
  ret ptr %error
}

define internal i1 @answered_metadata(ptr %frame,i64 %state_type) {
  %extension.at=getelementptr %Frame,ptr %frame,i32 0,i32 1
  %extension=load ptr,ptr %extension.at
  %none=icmp eq ptr %extension,null
  br i1 %none,label %no,label %some
some:
  %kind.at=getelementptr %Extension,ptr %extension,i32 0,i32 1
  %kind=load i32,ptr %kind.at
  %asked=icmp eq i32 %kind,1
  br i1 %asked,label %yes,label %no
yes:
  %metadata.at=getelementptr %Extension,ptr %extension,i32 1
  %metadata=load ptr,ptr %metadata.at
  %version=getelementptr %Metadata,ptr %metadata,i32 0,i32 1
  store %Version {i64 24,ptr null,i32 0,i32 $minor},ptr %version
  %traits=getelementptr %Metadata,ptr %metadata,i32 0,i32 2
  store i32 0,ptr %traits
  %type=getelementptr %Metadata,ptr %metadata,i32 0,i32 3
  store i64 %state_type,ptr %type
  ret i1 true
no:
  ret i1 false
}

; In the order of their names: "helpers", then "kernel".
define internal i64 @attribute(ptr %frame,i64 %number) {
  %attributes.at=getelementptr %Frame,ptr %frame,i32 0,i32 7,i32 5
  %attributes=load ptr,ptr %attributes.at
  %scalar.at=getelementptr ptr,ptr %attributes,i64 %number
  %scalar=load ptr,ptr %scalar.at
  %value.at.at=getelementptr {i32,ptr},ptr %scalar,i32 0,i32 1
  %value.at=load ptr,ptr %value.at.at
  %value=load i64,ptr %value.at
  ret i64 %value
}

define ptr @instantiate(ptr %frame) {
  %arguments=alloca %State
  %state_type=load i64,ptr @type_id
  %answered=call i1 @answered_metadata(ptr %frame,i64 %state_type)
  br i1 %answered,label %done,label %read
read:
  %key=call i64 @attribute(ptr %frame,i64 1)
  br label %search
search:
  %k=phi i64 [0,%read],[%next,%other]
  %slot=getelementptr %Slot,ptr @slots,i64 %k
  %own=load atomic i64,ptr %slot seq_cst,align 8
  %same=icmp eq i64 %own,%key
  br i1 %same,label %found,label %other
other:
  %next=add i64 %k,1
  %last=icmp eq i64 %next,$slots
  br i1 %last,label %missing,label %search
found:
  %users=getelementptr %Slot,ptr %slot,i32 0,i32 2
  atomicrmw add ptr %users,i64 1 seq_cst
  %refused=call ptr @state(ptr %frame,i32 7,ptr %arguments,ptr %slot)
  ret ptr %refused
missing:
  %error=call ptr @fail(ptr %frame,ptr @unknown,i32 5)
  ret ptr %error
done:
  ret ptr null
}

; Writes where the buffers of a list are, and returns the place after them.
define internal ptr @collect(ptr %list,ptr %target) {
entry:
  %count.at=getelementptr %List,ptr %list,i32 0,i32 2
  %count=load i64,ptr %count.at
  %buffers.at=getelementptr %List,ptr %list,i32 0,i32 4
  %buffers=load ptr,ptr %buffers.at
  br label %test
test:
  %k=phi i64 [0,%entry],[%next,%copy]
  %place=getelementptr ptr,ptr %target,i64 %k
  %more=icmp slt i64 %k,%count
  br i1 %more,label %copy,label %end
copy:
  %buffer.at=getelementptr ptr,ptr %buffers,i64 %k
  %buffer=load ptr,ptr %buffer.at
  %data.at=getelementptr %Buffer,ptr %buffer,i32 0,i32 3
  %data=load ptr,ptr %data.at
  store ptr %data,ptr %place
  %next=add i64 %k,1
  br label %test
end:
  ret ptr %place
}

define internal void @work(ptr %job) {
  %kernel.at=getelementptr %Job,ptr %job,i32 0,i32 1
  %kernel=load ptr,ptr %kernel.at
  %pointers.at=getelementptr %Job,ptr %job,i32 0,i32 2
  %pointers=load ptr,ptr %pointers.at
  %grid.at=getelementptr %Job,ptr %job,i32 0,i32 3
  %grid=load ptr,ptr %grid.at
  %status=call i32 %kernel(ptr %pointers,ptr %grid,ptr %job)
  %failures=getelementptr %Job,ptr %job,i32 0,i32 6
  atomicrmw or ptr %failures,i32 %status seq_cst
  ret void
}

define internal void @disown(ptr %job) {
  %owners=getelementptr %Job,ptr %job,i32 0,i32 5
  %before=atomicrmw sub ptr %owners,i64 1 seq_cst
  %last=icmp eq i64 %before,1
  br i1 %last,label %release,label %done
release:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

; A helper that starts after the job is closed, when the count is negative, must touch nothing.
define internal void @help(ptr %job) {
  %busy=getelementptr %Job,ptr %job,i32 0,i32 4
  %before=atomicrmw add ptr %busy,i64 1 seq_cst
  %open=icmp sge i64 %before,0
  br i1 %open,label %run,label %done
run:
  call void @work(ptr %job)
  br label %done
done:
  atomicrmw sub ptr %busy,i64 1 seq_cst
  call void @disown(ptr %job)
  ret void
}

; Function 11 of the API gives a task to XLA's threads, and 2 destroys the error if there are none.
define internal i32 @share(ptr %frame,ptr %kernel,ptr %pointers,ptr %grid) {
entry:
  %task=alloca %Task
  %job=call ptr @malloc(i64 64)
  %none=icmp eq ptr %job,null
  br i1 %none,label %short,label %fill
short:
  ret i32 1
fill:
  %a=insertvalue %Job {[2 x i64] zeroinitializer,ptr null,ptr null,ptr null,i64 0,i64 1,i32 0},ptr %kernel,1
  %b=insertvalue %Job %a,ptr %pointers,2
  %c=insertvalue %Job %b,ptr %grid,3
  store %Job %c,ptr %job
  %busy=getelementptr %Job,ptr %job,i32 0,i32 4
  %owners=getelementptr %Job,ptr %job,i32 0,i32 5
  %context.at=getelementptr %Frame,ptr %frame,i32 0,i32 3
  %context=load ptr,ptr %context.at
  %d=insertvalue %Task {i64 40,ptr null,ptr null,ptr @help,ptr null},ptr %context,2
  %e=insertvalue %Task %d,ptr %job,4
  store %Task %e,ptr %task
  %helpers=call i64 @attribute(ptr %frame,i64 0)
  br label %test
test:
  %k=phi i64 [0,%fill],[%next,%ask]
  %more=icmp slt i64 %k,%helpers
  br i1 %more,label %ask,label %run
ask:
  %next=add i64 %k,1
  atomicrmw add ptr %owners,i64 1 seq_cst
  %error=call ptr @api_call(ptr %frame,i32 11,ptr %task)
  %queued=icmp eq ptr %error,null
  br i1 %queued,label %test,label %alone
alone:
  atomicrmw sub ptr %owners,i64 1 seq_cst
  %f=insertvalue {i64,ptr,ptr} {i64 24,ptr null,ptr null},ptr %error,2
  store {i64,ptr,ptr} %f,ptr %task
  call ptr @api_call(ptr %frame,i32 2,ptr %task)
  br label %run
run:
  call void @work(ptr %job)
  atomicrmw add ptr %busy,i64 -4294967296 seq_cst
  br label %wait
wait:
  %turns=phi i64 [0,%run],[%later,%yield],[%later,%sleep]
  %count=load atomic i64,ptr %busy seq_cst,align 8
  %idle=icmp eq i64 %count,-4294967296
  br i1 %idle,label %done,label %pause
pause:
  %later=add i64 %turns,1
  %brief=icmp slt i64 %turns,2000
  br i1 %brief,label %yield,label %sleep
yield:
  call i32 @sched_yield()
  br label %wait
sleep:
  call i32 @usleep(i32 100)
  br label %wait
done:
  %failures=getelementptr %Job,ptr %job,i32 0,i32 6
  %status=load i32,ptr %failures
  call void @disown(ptr %job)
  ret i32 %status
}

define ptr @execute(ptr %frame) {
  %arguments=alloca %State
  %answered=call i1 @answered_metadata(ptr %frame,i64 0)
  br i1 %answered,label %done,label %ask
ask:
  %refused=call ptr @state(ptr %frame,i32 8,ptr %arguments,ptr null)
  %given=icmp eq ptr %refused,null
  br i1 %given,label %run,label %refuse
refuse:
  ret ptr %refused
run:
  %slot.at=getelementptr %State,ptr %arguments,i32 0,i32 5
  %slot=load ptr,ptr %slot.at
  %kernel.at=getelementptr %Slot,ptr %slot,i32 0,i32 1
  %kernel=load ptr,ptr %kernel.at
  %inputs=getelementptr %Frame,ptr %frame,i32 0,i32 5
  %outputs=getelementptr %Frame,ptr %frame,i32 0,i32 6
  %inputs.whole=load %List,ptr %inputs
  %outputs.whole=load %List,ptr %outputs
  %inputs.count=extractvalue %List %inputs.whole,2
  %outputs.count=extractvalue %List %outputs.whole,2
  %count=add i64 %inputs.count,%outputs.count
  %pointers=alloca ptr,i64 %count
  %rest=call ptr @collect(ptr %inputs,ptr %pointers)
  call ptr @collect(ptr %outputs,ptr %rest)
  %results=extractvalue %List %outputs.whole,4
  %first=load ptr,ptr %results
  %grid.at=getelementptr %Buffer,ptr %first,i32 0,i32 5
  %grid=load ptr,ptr %grid.at
  %status=call i32 @share(ptr %frame,ptr %kernel,ptr %pointers,ptr %grid)
  %fine=icmp eq i32 %status,0
  br i1 %fine,label %done,label %short
short:
  %error=call ptr @fail(ptr %frame,ptr @exhausted,i32 8)
  ret ptr %error
done:
  ret ptr null
}
