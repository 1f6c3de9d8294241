package roundel.fit

import java.security.SecureRandom

import scala.annotation.tailrec
import scala.collection.mutable
import scala.concurrent.duration._

import com.fasterxml.jackson.databind.JsonNode
import org.apache.spark.broadcast.Broadcast
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.SparkSession
import org.slf4j.LoggerFactory

import roundel.{PeerException, RoundelException, Settings}
import roundel.jni.Coordinator
import roundel.util.{closing, Json}

/** The settings of a gang, read before any work so that a wrong one shows at once. */
private final class Limits(session: SparkSession) {
  val startTimeout: FiniteDuration = Settings.StartTimeout.of(session)
  val peerTimeout: FiniteDuration = Settings.PeerTimeout.of(session)
  val memory: Option[Long] = Settings.WorkerMemory.of(session)
}

/**
 * The driver's side of training: starts a task for each rank and watches them to the end.
 *
 * @param blocks a partition for each rank, with the shards that `assignment` gives it
 */
private final class Gang(
    blocks: RDD[Array[Byte]],
    assignment: IndexedSeq[Seq[Int]],
    plan: Broadcast[Array[Byte]],
    cluster: Cluster,
    limits: Limits,
    progress: Progress) {
  import Gang._
  import limits.startTimeout

  private val workers = assignment.size

  /** Longer than the driver waits, as the driver can better say who is missing. */
  private val joinTimeout = startTimeout + CauseTimeout

  /** The time that counts against `startTimeout`. */
  private var waited = Duration.Zero

  /** Returns the model. */
  @tailrec def train(): Array[Byte] = attempt() match {
    case Some(model) => model
    case None => train()
  }

  private def attempt(): Option[Array[Byte]] = {
    val secret = new Array[Byte](Coordinator.SECRET_BYTES)
    new SecureRandom().nextBytes(secret)
    val turn: AutoCloseable =
      if (cluster.allocatesDynamically) Neighbours.awaitTurnToForm() else () => ()
    closing(turn) { _ =>
      closing(new Coordinator(cluster.driverBindHost, workers, secret)) { coordinator =>
        closing(submit(coordinator.port, secret)) { job =>
          closing(new Attempt(coordinator, job, turn))(_.watch())
        }
      }
    }
  }

  private def submit(port: Int, secret: Array[Byte]): Job[RankResult.Wire] = {
    val task = new RankTask(
      plan,
      assignment,
      cluster.driverHost,
      port,
      cluster.driverBindHost,
      secret,
      joinTimeout,
      limits.peerTimeout,
      limits.memory)
    val ranks =
      if (cluster.allocatesDynamically) blocks.mapPartitions(task)
      else blocks.barrier().mapPartitions(task)
    new Job(ranks, assignment.indices, s"train on ${Progress.count(workers.toLong, "worker")}")
  }

  /** One job, from its submission to its end. */
  private final class Attempt(
      coordinator: Coordinator,
      job: Job[RankResult.Wire],
      turn: AutoCloseable)
      extends AutoCloseable {
    private val ranksGiveUp = joinTimeout.fromNow
    private var lastTick = Deadline.now

    private val joined = mutable.Set.empty[Int]
    private val finished = mutable.Set.empty[Int]
    private val resultDue = mutable.Map.empty[Int, Deadline]
    private var training = Option.empty[AutoCloseable]

    private var model = Option.empty[Array[Byte]]
    private var rootCause = Option.empty[Throwable]
    private var symptom = Option.empty[(Throwable, Deadline)]

    /** The model, or nothing if the ranks gave up while other fits held the slots. */
    @tailrec def watch(): Option[Array[Byte]] = {
      if (Thread.interrupted()) throw new InterruptedException("The fit was interrupted.")
      takeEvents(PollMillis)
      val outcome = job.outcome
      job.takeResults().foreach { case (rank, result) => onResult(rank, result) }

      if (training.isEmpty) checkStart()
      val failed = rootCause.nonEmpty || symptom.nonEmpty
      if (failed && training.isEmpty && ranksGiveUp.isOverdue()) None
      else {
        rootCause.foreach(throw _)
        outcome.foreach(_.get)
        symptom.foreach { case (e, deadline) =>
          if (outcome.nonEmpty || deadline.isOverdue()) throw e
        }
        checkLost()
        if (outcome.isEmpty) watch() else Some(model.get)
      }
    }

    @tailrec private def takeEvents(millis: Int): Unit = {
      val event = coordinator.poll(millis)
      if (event != null) {
        onEvent(Json.parse(event))
        takeEvents(0)
      }
    }

    private def onEvent(event: JsonNode): Unit = event.path("event").asText match {
      case "joined" => joined += event.path("rank").asInt
      case "started" =>
        training = Some(Neighbours.training.enter())
        turn.close()
      case "progress" => progress.advance(event)
      case "note" => progress.note(event.path("text").asText)
      case "left" => resultDue(event.path("rank").asInt) = ResultTimeout.fromNow
      case "refused" => log.warn(s"The gang refused a connection: ${event.path("reason").asText}")
    }

    private def onResult(rank: Int, result: RankResult.Wire): Unit = {
      finished += rank
      RankResult.read(result, rank, workers) match {
        case Right(trained) => model = model.orElse(trained)
        case Left(e: PeerException) => symptom = symptom.orElse(Some(e -> CauseTimeout.fromNow))
        case Left(e) => rootCause = rootCause.orElse(Some(e))
      }
    }

    private def checkStart(): Unit = {
      // Once ranks of ours hold slots, a fit that packs may be waiting for those.
      val queued = Neighbours.training.isOccupied || Neighbours.packing.isOccupied && joined.isEmpty
      val now = Deadline.now
      if (!queued) waited += now - lastTick
      lastTick = now
      if (waited > startTimeout) throw notStarted()
    }

    private def notStarted() = {
      val missing = assignment.indices.filterNot(joined)
      val cause =
        if (missing.isEmpty) "all ranks came, but they could not connect to each other"
        else
          s"${joined.size} of $workers ranks came (missing: ${missing.mkString(", ")}). Other " +
            "jobs may hold the slots, or executors may be unable to reach the driver at " +
            s"${cluster.driverHost}:${coordinator.port}"
      new RoundelException(
        s"The gang did not start within ${startTimeout.toCoarsest}: $cause. Lower numWorkers, " +
          s"or raise ${Settings.StartTimeout.key}.")
    }

    /** Spark reruns an ordinary task that is lost, so the job would go on without its result. */
    private def checkLost(): Unit = resultDue.foreach { case (rank, deadline) =>
      if (!finished(rank) && deadline.isOverdue()) {
        throw new RoundelException(
          s"Rank $rank of $workers left the gang without a result. Its executor was probably " +
            "lost: see the failed task in Spark's UI.")
      }
    }

    override def close(): Unit = training.foreach(_.close())
  }
}

private object Gang {
  private val log = LoggerFactory.getLogger(classOf[Gang])

  private val PollMillis = 10

  /** How long the root cause may take to follow the complaint of a peer. */
  private val CauseTimeout = 5.seconds

  /** How long a result, which may be a large model, may take to follow a rank's leaving. */
  private val ResultTimeout = 2.minutes
}
