package roundel.fit

import java.io.ByteArrayOutputStream
import java.util.UUID

import org.apache.hadoop.conf.Configuration
import org.apache.spark.{HashPartitioner, InterruptibleIterator, SparkContext, TaskContext}
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.rdd.{RDD, ShuffledRDD}

import roundel.cluster.Job
import roundel.jni.Census
import roundel.progress.Progress
import roundel.score.ModelFile
import roundel.store.{PartFolder, Run}
import roundel.util.{closing, Json}

/**
 * Builds the vocabularies that are too large for a profile: one shuffle of the values, and two jobs
 * on it. The driver sees only how many values have each count.
 */
private final class Vocabularies(
    sc: SparkContext,
    spec: String,
    request: Request,
    run: Option[Run],
    progress: Progress) {
  import Vocabularies._

  /** The model's folder, with the files of the earlier model's vocabularies. */
  private lazy val folder: Option[PartFolder] = run.map(_.modelFolder.parts).map { own =>
    for (manifest <- request.origin; earlier <- request.originFolder) {
      earlier.copy(sc, new ModelFile(manifest).parts.filter(_.name.startsWith(Prefix)), own)
    }
    own
  }

  /** Gives the model those files, also if nothing is counted. */
  def inherit(): Unit = folder.foreach(_ => ())

  /** The profile, with any vocabularies that it lacks. */
  def complete(profile: Array[Byte], shards: Shards): Array[Byte] =
    Option(Census.of(spec, profile, request.origin.orNull)).fold(profile) { census =>
      val summary = Json.parse(Census.summary(census))
      val names = Json.elements(summary.get("columns")).map(name => s"'${name.asText}'")
      progress.tell(s"counting the values of ${names.mkString(", ")} on the executors")
      val (shardCount, partitions) = (summary.get("shards").asInt, summary.get("partitions").asInt)
      val readers = shards.readers(shardCount min 2 * sc.defaultParallelism)
      val shared = sc.broadcast(census)
      val records = new ShuffledRDD[Int, Array[Byte], Array[Byte]](
        count(readers, shardCount, spec, shared),
        new HashPartitioner(partitions))
      try {
        val decided = Census.decide(census, answers(records, shared, folder, "count values"))
        val kept = answers(records, sc.broadcast(decided), folder, "write vocabularies")
        Census.complete(decided, kept, profile)
      } finally Shards.removeShuffle(records)
    }
}

private object Vocabularies {
  private val Prefix = "vocabulary-"

  private def count(
      readers: RDD[Shards.Reader],
      shards: Int,
      spec: String,
      census: Broadcast[Array[Byte]]): RDD[Shards.Record] = {
    val tasks = readers.getNumPartitions
    readers.mapPartitionsWithIndex { (task, only) =>
      val (context, counter) = (TaskContext.get(), new Census.Counter(spec, census.value))
      context.addTaskCompletionListener[Unit](_ => counter.close())
      def drained = counter.drain().iterator.zipWithIndex.filter(_._1.nonEmpty).map(_.swap)
      val blocks = only.next()(shards * task / tasks until shards * (task + 1) / tasks)
      // `++` evaluates its argument only when the blocks have run out.
      new InterruptibleIterator(context, blocks).flatMap { block =>
        if (counter.observe(block)) drained else Iterator.empty
      } ++ drained
    }
  }

  private def answers(
      records: RDD[Shards.Record],
      census: Broadcast[Array[Byte]],
      folder: Option[PartFolder],
      description: String): Array[Byte] = {
    val subfolder = Prefix + UUID.randomUUID.toString.take(13)
    val tallies = records.mapPartitionsWithIndex { (partition, own) =>
      // Without a store there are no files to read or write.
      val target = folder.getOrElse(new PartFolder("", new Configuration(false)))
      val name = s"$subfolder/part-$partition-${TaskContext.get().taskAttemptId()}.safetensors"
      closing(new Census.Tally(census.value, partition)) { tally =>
        own.foreach { case (_, bytes) => tally.add(bytes) }
        Iterator.single(closing(target.open())(tally.finish(_, target.url, name)))
      }
    }
    val array = new ByteArrayOutputStream
    for (answer <- Job.results(tallies, description)) {
      array.write((if (array.size == 0) '[' else ',').toInt)
      array.write(answer)
    }
    array.write(']'.toInt)
    array.toByteArray
  }
}
