package roundel.score

import org.apache.spark.TaskContext
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.{DataFrame, Dataset}
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{AttributeReference, Expression, Generator}
import org.apache.spark.sql.catalyst.expressions.codegen.CodegenFallback
import org.apache.spark.sql.catalyst.plans.logical.{Generate, Project}
import org.apache.spark.sql.roundel.SparkShim
import org.apache.spark.sql.types.StructType

import roundel.data.{BlockWriter, Column, Columns}

/**
 * Scoring in a logical plan: a generator of one row of outputs, or of none for a skipped row.
 *
 * Catalyst pushes filters through `Generate`, prunes its columns and renews its attributes in a
 * self-join. It does not do all that for a node that it does not know, and the rules that a running
 * session accepts come too late for data sources. [[ScoreStrategy]] plans it as [[ScoreExec]].
 *
 * @param children the model's columns, in its order
 * @param width the numbers that the model gives for each row
 */
private[roundel] final case class Score(
    children: Seq[Expression],
    model: Broadcast[Array[Byte]],
    width: Int,
    handleInvalid: String,
    outputs: Outputs)
    extends Expression
    with Generator
    with CodegenFallback {

  override def elementSchema: StructType = StructType(outputs.fields)

  @transient private lazy val scorer = new BlockScorer(this, TaskContext.get())

  @transient private lazy val writer =
    BlockWriter.dense(children.map(_.dataType), TaskContext.getPartitionId())

  /** Row by row, for a plan that reaches a session without the strategy, as a global view can. */
  override def eval(input: InternalRow): Iterator[InternalRow] = {
    writer.append(InternalRow.fromSeq(children.map(_.eval(input))))
    scorer.run(writer.finish(shard = 0), rows = 1)
    if (scorer.isKept(0)) Iterator.single(scorer.outputs(0)) else Iterator.empty
  }

  override def prettyName: String = "roundel_score"

  override protected def flatArguments: Iterator[Any] = children.iterator

  override protected def withNewChildrenInternal(newChildren: IndexedSeq[Expression]): Score =
    copy(children = newChildren)
}

private[roundel] object Score {

  /** The dataset with the outputs appended. This runs no job. */
  def transform(
      dataset: Dataset[_],
      model: ModelFile,
      columns: Seq[Column],
      handleInvalid: String,
      outputs: Outputs): DataFrame = {
    val session = dataset.sparkSession
    val plan = SparkShim.analyzed(dataset)
    val available = Columns.of(plan, session)
    available.checkNew(outputs.fields)
    // Fields of structs are projected first, since Catalyst prunes nested columns only there.
    val (inputs, child) = Columns.materialize(columns.map(available.findForScoring), plan)

    val shared = model.broadcast(session.sparkContext)
    val score = Score(inputs, shared, model.summary.width, handleInvalid, outputs)
    val added = outputs.fields.map { field =>
      AttributeReference(field.name, field.dataType, field.nullable, field.metadata)()
    }
    val scored = Generate(score, Nil, outer = false, qualifier = None, added, child)
    SparkShim.addStrategy(session, ScoreStrategy)
    SparkShim.dataFrame(session, Project(plan.output ++ added, scored))
  }
}
