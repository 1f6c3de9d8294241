package roundel.score

import org.apache.spark.TaskContext
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, AttributeSet, SortOrder}
import org.apache.spark.sql.catalyst.plans.logical.{Generate, LogicalPlan}
import org.apache.spark.sql.catalyst.plans.physical.Partitioning
import org.apache.spark.sql.execution.{SparkPlan, SparkStrategy, UnaryExecNode}
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}

import roundel.data.Columns

/** Plans a [[Score]] as a [[ScoreExec]]. */
private[roundel] object ScoreStrategy extends SparkStrategy {
  override def apply(plan: LogicalPlan): Seq[SparkPlan] = plan match {
    case generate: Generate =>
      generate.generator match {
        case score: Score =>
          // The optimizer may have put a literal in the place of a column.
          val (inputs, child) = Columns.materialize(score.children, generate.child)
          val passed = generate.requiredChildOutput
          val added = generate.qualifiedGeneratorOutput
          Seq(ScoreExec(score.copy(children = inputs), passed, added, planLater(child)))
        case _ => Nil
      }
    case _ => Nil
  }
}

/**
 * Scores its child's rows a block at a time.
 *
 * @param score its children are attributes of `child`
 * @param passed the child's columns that go on
 * @param added the model's outputs
 */
private[roundel] final case class ScoreExec(
    score: Score,
    passed: Seq[Attribute],
    added: Seq[Attribute],
    child: SparkPlan)
    extends UnaryExecNode {

  override def nodeName: String = "RoundelScore"

  override def output: Seq[Attribute] = passed ++ added

  override def producedAttributes: AttributeSet = AttributeSet(added)

  override def outputPartitioning: Partitioning = child.outputPartitioning

  override def outputOrdering: Seq[SortOrder] =
    child.outputOrdering.takeWhile(_.references.subsetOf(outputSet))

  override lazy val metrics: Map[String, SQLMetric] = Map(
    "numOutputRows" -> SQLMetrics.createMetric(sparkContext, "number of output rows"),
    "numSkippedRows" -> SQLMetrics.createMetric(sparkContext, "number of skipped rows"),
    "numBlocks" -> SQLMetrics.createMetric(sparkContext, "number of blocks"),
    "scoringTime" -> SQLMetrics.createNanoTimingMetric(sparkContext, "time in the network"))

  override protected def doExecute(): RDD[InternalRow] = {
    // Named here so that the closure leaves the plan behind.
    val (model, inputs, passedOn) = (score, child.output, passed)
    val counters = ScoreCounters(
      longMetric("numOutputRows"),
      longMetric("numSkippedRows"),
      longMetric("numBlocks"),
      longMetric("scoringTime"))
    child.execute().mapPartitionsWithIndex { (partition, rows) =>
      new ScoredRows(model, rows, inputs, passedOn, partition, TaskContext.get(), counters)
    }
  }

  override protected def withNewChildInternal(newChild: SparkPlan): ScoreExec =
    copy(child = newChild)
}

private final case class ScoreCounters(
    outputRows: SQLMetric,
    skippedRows: SQLMetric,
    blocks: SQLMetric,
    nanos: SQLMetric)
